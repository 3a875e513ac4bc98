//! Rules that come and go at a steady pace.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use vswitch_lab::workload;

use super::load::ACL_RULES;
use crate::metric::Metric;
use crate::subjects::forwarder::{Edit, Editor};

/// Rules that the switch has confirmed as added or deleted.
pub const CHANGES: Metric = Metric::gain("changes", "rules changed", "a second");
/// The transactions that carried them.
pub const COMMITS: Metric = Metric::gain("commits", "commits", "a second");

/// So many additions come between a rule's own and its deletion.
const LIFETIME: u32 = 100;

/// An endless run of changes to the usual ACL, which by turns add a rule and delete an older one.
pub struct Churn {
    editor: Editor,
    per_second: u32,
    /// The changes that have been made.
    done: u32,
}

impl Churn {
    /// Adds the rules that the first deletions will remove.
    pub fn new(mut editor: Editor, per_second: u32) -> Result<Self> {
        editor(&(0..LIFETIME).map(|number| Edit::Add(rule(number))).collect::<Vec<_>>())?;
        Ok(Self { editor, per_second, done: 0 })
    }

    /// Changes rules until `finished`, and returns the rates of [`CHANGES`] and [`COMMITS`].
    ///
    /// Each change is a transaction of its own while the switch keeps up. Those that fall due
    /// during one go together in the next, so a slow switch is not given less to do.
    pub fn run(&mut self, finished: impl Fn() -> bool) -> Result<[f64; 2]> {
        let (start, interval) = (Instant::now(), Duration::from_secs(1) / self.per_second);
        let (mut changes, mut commits) = (0, 0);
        while !finished() {
            thread::sleep((interval * changes).saturating_sub(start.elapsed()));
            let due =
                (start.elapsed().div_duration_f64(interval) as u32).max(changes) + 1 - changes;
            (self.editor)(&(self.done..self.done + due).map(edit).collect::<Vec<_>>())?;
            (self.done, changes, commits) = (self.done + due, changes + due, commits + 1);
        }
        Ok([changes, commits].map(|count| f64::from(count) / start.elapsed().as_secs_f64()))
    }
}

fn edit(place: u32) -> Edit {
    if place.is_multiple_of(2) {
        return Edit::Add(rule(LIFETIME + place / 2));
    }
    Edit::Delete(selector(&rule(place / 2)))
}

fn rule(number: u32) -> String {
    workload::acl_rule(ACL_RULES + number, ACL_RULES)
}

fn selector(rule: &str) -> String {
    rule.split_once(",actions=").map_or(rule, |(selector, _)| selector).to_owned()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_edit_changes_the_table_and_spares_the_rules_that_it_began_with() {
        let fixed: HashSet<_> = workload::acl(ACL_RULES).lines().map(selector).collect();
        let mut added: HashSet<_> = (0..LIFETIME).map(|number| selector(&rule(number))).collect();
        for place in 0..100_000 {
            match edit(place) {
                Edit::Add(rule) => {
                    assert!(!fixed.contains(&selector(&rule)) && added.insert(selector(&rule)));
                }
                Edit::Delete(selector) => assert!(added.remove(&selector)),
            }
        }
    }
}
