//! Rules that come and go at a steady pace, through the control socket.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use vswitch_lab::{Control, workload};

use super::load::ACL_RULES;
use crate::metric::Metric;

/// Rules that the daemon has confirmed as added or deleted.
pub const CHANGES: Metric = Metric::gain("changes", "rules changed", "a second");
/// The calls that carried them. Each is one commit, and one new table for the workers.
pub const COMMITS: Metric = Metric::gain("commits", "commits", "a second");

/// So many additions come between a rule's own and its deletion.
const LIFETIME: u32 = 100;

/// An endless run of changes to the usual ACL, which by turns add a rule and delete an older one.
pub struct Churn {
    control: Control,
    per_second: u32,
    /// The changes that have been made.
    done: u32,
}

impl Churn {
    /// Adds the rules that the first deletions will remove.
    pub fn new(control: Control, per_second: u32) -> Result<Self> {
        let mut churn = Self { control, per_second, done: 0 };
        churn.commit((0..LIFETIME).map(addition).collect())?;
        Ok(churn)
    }

    /// Changes rules until `finished`, and returns the rates of [`CHANGES`] and [`COMMITS`].
    ///
    /// Each change is a call of its own while the daemon keeps up. Those that fall due during a
    /// call go together in the next, so a slow daemon is not given less to do.
    pub fn run(&mut self, finished: impl Fn() -> bool) -> Result<[f64; 2]> {
        let (start, interval) = (Instant::now(), Duration::from_secs(1) / self.per_second);
        let (mut changes, mut commits) = (0, 0);
        while !finished() {
            thread::sleep((interval * changes).saturating_sub(start.elapsed()));
            let due =
                (start.elapsed().div_duration_f64(interval) as u32).max(changes) + 1 - changes;
            self.commit((self.done..self.done + due).map(change).collect())?;
            (self.done, changes, commits) = (self.done + due, changes + due, commits + 1);
        }
        Ok([changes, commits].map(|count| f64::from(count) / start.elapsed().as_secs_f64()))
    }

    fn commit(&mut self, steps: Vec<Value>) -> Result<()> {
        let count = steps.len();
        let response = self.control.call("batch", json!({"steps": steps}))?;
        let results = response["result"].as_array().into_iter().flatten();
        let changed = results.filter(|it| (it["added"] == 1) != (it["removed"] == 1)).count();
        ensure!(changed == count, "a step did not add or delete exactly one rule: {response}");
        Ok(())
    }
}

fn change(place: u32) -> Value {
    if place.is_multiple_of(2) { addition(LIFETIME + place / 2) } else { deletion(place / 2) }
}

fn addition(number: u32) -> Value {
    json!({"method": "flow.add", "params": {"bridge": "br0", "rule": rule(number)}})
}

fn deletion(number: u32) -> Value {
    json!({"method": "flow.del", "params": {"bridge": "br0", "selector": rule(number), "strict": true}})
}

fn rule(number: u32) -> String {
    workload::acl_rule(ACL_RULES + number, ACL_RULES)
}
