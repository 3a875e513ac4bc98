//! Finds the rule of one table that applies to a key.
//!
//! This is a tuple space search. Rules with the same mask form a subtable, in which a key can have
//! only one value. Subtables are searched in the order of their highest priorities, until none that
//! is left can beat the best rule found.
//!
//! A subtable is a [`trie`] rather than a hash table, for two reasons. A trie is changed by copying
//! one path, so old and new versions of a table share the rest. And a failed search ends at the
//! first bits that no rule has, which is early for most subtables and proves that the later bits do
//! not matter. The flow cache leaves those out, and one of its entries then serves many flows.

mod changes;
mod trie;

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;

pub(crate) use self::changes::Changes;
use self::trie::{Node, Path};
use crate::Rule;
use crate::action::Action;
use crate::key::Key;
use crate::pattern::{Pattern, Shape};

/// The rules of one table.
#[derive(Clone, Default)]
pub(crate) struct Classifier {
    /// By falling `top`. None is empty.
    subtables: Arc<Vec<Subtable>>,
}

#[derive(Clone)]
struct Subtable {
    shape: Shape,
    /// A hash of the shape, to find it by without leaving the list.
    fingerprint: u32,
    /// The highest priority of its rules.
    top: u16,
    root: Node,
    /// The actions of the rule added last, which the next one is likely to repeat.
    latest_actions: Arc<[Action]>,
}

impl Subtable {
    fn of(rule: Rule) -> Subtable {
        Subtable {
            shape: rule.pattern.shape.clone(),
            fingerprint: fingerprint(&rule.pattern.shape),
            top: rule.priority(),
            latest_actions: rule.actions.clone(),
            root: Node::Leaf(Arc::new(rule)),
        }
    }

    fn insert(&mut self, mut rule: Rule) -> Option<Arc<Rule>> {
        share(&mut rule.pattern.shape, &mut self.shape);
        share(&mut rule.actions, &mut self.latest_actions);
        self.top = self.top.max(rule.priority());
        self.root.insert(Arc::new(rule))
    }
}

/// Makes the two one allocation, with the contents of `new`.
fn share<T: PartialEq>(new: &mut Arc<[T]>, kept: &mut Arc<[T]>) {
    if Arc::ptr_eq(new, kept) {
        return;
    }
    if new == kept { *new = kept.clone() } else { *kept = new.clone() }
}

fn fingerprint(shape: &Shape) -> u32 {
    FixedState::default().hash_one(shape) as u32
}

impl Classifier {
    /// The rule that applies to `key`. Every key that agrees with it in the bits that this adds to
    /// `consulted` gets the same answer.
    pub fn lookup(&self, key: &Key, consulted: &mut Key) -> Option<&Arc<Rule>> {
        let mut best: Option<&Arc<Rule>> = None;
        for subtable in self.subtables.iter() {
            if best.is_some_and(|best| best.priority() > subtable.top) {
                break;
            }
            if let Some(rule) = subtable.root.search(&subtable.shape, key, consulted)
                && best.is_none_or(|best| rule.outranks(best))
            {
                best = Some(rule);
            }
        }
        best
    }

    pub fn get(&self, pattern: &Pattern, priority: u16) -> Option<&Arc<Rule>> {
        self.subtables[self.position(&pattern.shape)?].root.get(Path::new(pattern, priority))
    }

    /// Returns the rule of the same match and priority that was there.
    pub fn insert(&mut self, rule: Rule) -> Option<Arc<Rule>> {
        let position = self.position(&rule.pattern.shape);
        let subtables = Arc::make_mut(&mut self.subtables);
        let at = position.unwrap_or(subtables.len());
        let replaced = match subtables.get_mut(at) {
            Some(subtable) => subtable.insert(rule),
            None => {
                subtables.push(Subtable::of(rule));
                None
            }
        };
        let to = subtables[..at].partition_point(|other| other.top >= subtables[at].top);
        subtables[to..=at].rotate_right(1);
        replaced
    }

    pub fn remove(&mut self, pattern: &Pattern, priority: u16) -> Option<Arc<Rule>> {
        let (at, path) = (self.position(&pattern.shape)?, Path::new(pattern, priority));
        let removed = self.subtables[at].root.get(path)?.clone();
        let subtables = Arc::make_mut(&mut self.subtables);
        if subtables[at].root.remove(path) {
            subtables.remove(at);
        } else {
            let top = subtables[at].root.top();
            subtables[at].top = top;
            let passed = subtables[at + 1..].partition_point(|other| other.top > top);
            subtables[at..=at + passed].rotate_left(1);
        }
        Some(removed)
    }

    pub fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.subtables.iter().flat_map(|subtable| subtable.root.rules(|_| true))
    }

    /// The rules that have a time-out.
    pub fn timed_rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.subtables.iter().flat_map(|subtable| subtable.root.rules(Node::is_timed))
    }

    fn position(&self, shape: &Shape) -> Option<usize> {
        let fingerprint = fingerprint(shape);
        self.subtables.iter().position(|it| it.fingerprint == fingerprint && it.shape == *shape)
    }
}
