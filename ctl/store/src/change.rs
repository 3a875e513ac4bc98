//! The operations of one transaction, gathered in memory.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::ops::Range;

use uuid::Uuid;

use crate::Row;

/// Operations to commit together. Where two touch the same row or rule, the later one wins.
#[derive(Debug, Default)]
pub struct Change {
    /// By table and row; `None` deletes.
    pub(crate) rows: BTreeMap<String, BTreeMap<Uuid, Option<Row>>>,
    pub(crate) rules: BTreeMap<Uuid, RuleEdits>,
}

/// What a change does to one bridge's rules.
#[derive(Debug, Default)]
pub(crate) struct RuleEdits {
    /// Whether the stored rules go before `edits` apply.
    pub cleared: bool,
    pub edits: Vec<RuleEdit>,
    /// Every rule's text, end to end, so that a million rules are not a million allocations.
    pub arena: String,
}

#[derive(Debug)]
pub(crate) struct RuleEdit {
    pub id: u64,
    /// The rule's place in the arena; `None` deletes.
    pub text: Option<Range<usize>>,
}

impl Change {
    /// Inserts a row, or replaces the whole of it.
    pub fn put(&mut self, table: &str, id: Uuid, row: Row) {
        self.rows.entry(table.to_owned()).or_default().insert(id, Some(row));
    }

    /// Removes a row, if there is one.
    pub fn delete(&mut self, table: &str, id: Uuid) {
        self.rows.entry(table.to_owned()).or_default().insert(id, None);
    }

    /// Inserts or replaces one of a bridge's rules.
    pub fn put_rule(&mut self, bridge: Uuid, id: u64, text: impl Display) {
        let RuleEdits { edits, arena, .. } = self.rules.entry(bridge).or_default();
        let start = arena.len();
        write!(arena, "{text}").expect("formatting fails only when the writer does");
        edits.push(RuleEdit { id, text: Some(start..arena.len()) });
    }

    /// Removes one of a bridge's rules, if there is one.
    pub fn delete_rule(&mut self, bridge: Uuid, id: u64) {
        self.rules.entry(bridge).or_default().edits.push(RuleEdit { id, text: None });
    }

    /// Removes all of a bridge's rules, those put earlier in this change included.
    pub fn clear_rules(&mut self, bridge: Uuid) {
        self.rules.insert(bridge, RuleEdits { cleared: true, ..RuleEdits::default() });
    }

    /// Whether the change has no operations.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.rules.is_empty()
    }
}
