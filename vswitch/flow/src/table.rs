//! The flow tables of one bridge.

use std::cmp::Reverse;
use std::sync::Arc;

use crate::classifier::{Changes, Classifier};
use crate::key::Key;
use crate::{Expiry, Rule, Selector};

/// The number of the last table.
pub(crate) const LAST_TABLE: u8 = 254;

/// Some table numbers.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct TableSet([u64; 4]);

impl TableSet {
    pub fn insert(&mut self, table: u8) {
        self.0[usize::from(table / 64)] |= 1 << (table % 64);
    }

    pub fn contains(&self, table: u8) -> bool {
        self.0[usize::from(table / 64)] >> (table % 64) & 1 != 0
    }
}

/// The 255 tables of a bridge.
///
/// A clone shares everything with its original, and a change copies only the few nodes on the way
/// to one rule. So a change is made on a clone, which is then published or dropped.
#[derive(Clone, Default)]
pub struct FlowTable {
    /// Up to the last table that has ever had a rule.
    tables: Vec<Classifier>,
    len: usize,
    timed: usize,
}

impl FlowTable {
    /// Adds `rule`, and returns the one of the same table, priority and match that it replaces.
    /// Where rules of one priority overlap, that with the lowest `id` wins.
    pub fn insert(&mut self, rule: Rule, id: u64, now_ms: u64) -> Option<Arc<Rule>> {
        let table = usize::from(rule.table());
        if self.tables.len() <= table {
            self.tables.resize(table + 1, Classifier::default());
        }
        self.len += 1;
        self.timed += usize::from(!rule.is_permanent());
        self.tables[table].insert(rule.installed(id, now_ms)).inspect(|old| self.uncount(old))
    }

    /// The rule with the table, priority and match of `like`.
    pub fn get(&self, like: &Rule) -> Option<&Arc<Rule>> {
        self.tables.get(usize::from(like.table()))?.get(&like.pattern, like.priority())
    }

    /// Takes out the rule with the table, priority and match of `like`.
    pub fn remove(&mut self, like: &Rule) -> Option<Arc<Rule>> {
        let table = self.tables.get_mut(usize::from(like.table()))?;
        table.remove(&like.pattern, like.priority()).inspect(|old| self.uncount(old))
    }

    fn uncount(&mut self, rule: &Rule) {
        self.len -= 1;
        self.timed -= usize::from(!rule.is_permanent());
    }

    /// The selected rules, by table, then by falling priority, then by ID.
    pub fn select(&self, selector: &Selector) -> Vec<Arc<Rule>> {
        let mut rules = Vec::new();
        let mut consider = |rule: &Arc<Rule>| {
            if selector.selects(rule) {
                rules.push(rule.clone());
            }
        };
        for (number, table) in (0..=LAST_TABLE).zip(&self.tables) {
            if selector.table.is_none_or(|wanted| wanted == number) {
                match selector.exact_priority() {
                    Some(priority) => {
                        table.get(&selector.pattern, priority).into_iter().for_each(&mut consider);
                    }
                    None => table.rules().for_each(&mut consider),
                }
            }
        }
        rules.sort_by_cached_key(|rule| (rule.table(), Reverse(rule.priority()), rule.id()));
        rules
    }

    /// Every rule, by table, and in no stated order within a table.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.tables.iter().flat_map(Classifier::rules)
    }

    /// The number of rules.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no rules.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether any rule has a time-out.
    pub fn has_timeouts(&self) -> bool {
        self.timed != 0
    }

    /// The rules whose time is up, by ID. Flush the datapaths first, and remove the rules after.
    pub fn expired(&self, now_ms: u64) -> Vec<(Arc<Rule>, Expiry)> {
        let timed = self.tables.iter().flat_map(Classifier::timed_rules);
        let mut expired: Vec<_> =
            timed.filter_map(|rule| rule.expiry(now_ms).map(|why| (rule.clone(), why))).collect();
        expired.sort_by_key(|(rule, _)| rule.id());
        expired
    }

    /// The rules that only one of the two has, unless they are more than `limit`. The work is in
    /// proportion to what the two do not share.
    pub(crate) fn changes<'a>(
        &'a self,
        other: &'a FlowTable,
        limit: usize,
    ) -> Option<Vec<&'a Arc<Rule>>> {
        let mut changes = Changes { rules: Vec::new(), limit };
        for table in 0..self.tables.len().max(other.tables.len()) {
            changes.between(self.tables.get(table), other.tables.get(table))?;
        }
        Some(changes.rules)
    }

    /// The rule of `table` that applies to `key`. Adds the bits that decide it to `consulted`.
    pub(crate) fn lookup(&self, table: u8, key: &Key, consulted: &mut Key) -> Option<&Arc<Rule>> {
        self.tables.get(usize::from(table))?.lookup(key, consulted)
    }
}
