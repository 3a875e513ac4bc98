//! Finds the rules in which two versions of a table differ, by skipping what they share.

use std::sync::Arc;

use foldhash::HashSet;

use super::trie::Node;
use super::{Classifier, Subtable};
use crate::Rule;

/// The rules found so far. Each step fails once there would be too many.
pub(crate) struct Changes<'a> {
    pub rules: Vec<&'a Arc<Rule>>,
    pub limit: usize,
}

impl<'a> Changes<'a> {
    pub fn between(&mut self, a: Option<&'a Classifier>, b: Option<&'a Classifier>) -> Option<()> {
        let [a, b] = [a, b].map(|it| it.map_or(&[][..], |it| it.subtables.as_slice()));
        if std::ptr::eq(a, b) {
            return Some(());
        }
        let (only_a, mut only_b) = (self.unshared(a, b)?, self.unshared(b, a)?);
        for old in only_a {
            let new = only_b.iter().position(|new| new.shape == old.shape);
            self.below(Some(&old.root), new.map(|at| &only_b.swap_remove(at).root))?;
        }
        only_b.into_iter().try_for_each(|new| self.below(None, Some(&new.root)))
    }

    /// Those of `own` whose tries `others` does not have.
    fn unshared(&self, own: &'a [Subtable], others: &[Subtable]) -> Option<Vec<&'a Subtable>> {
        let shared: HashSet<_> = others.iter().map(|it| it.root.address()).collect();
        let only: Vec<_> = own.iter().filter(|it| !shared.contains(&it.root.address())).collect();
        (only.len() <= self.limit).then_some(only)
    }

    fn below(&mut self, a: Option<&'a Node>, b: Option<&'a Node>) -> Option<()> {
        match (a, b) {
            (None, None) => {}
            (Some(a), Some(b)) if a.address() == b.address() => {}
            (Some(a), Some(b)) => match a.align(b) {
                Some(mut pairs) => pairs.try_for_each(|(a, b)| self.below(a, b))?,
                None => [a, b].into_iter().try_for_each(|leaf| self.below(Some(leaf), None))?,
            },
            (Some(only), None) | (None, Some(only)) => {
                self.rules.extend(only.rules(|_| true).take(self.limit + 1));
            }
        }
        (self.rules.len() <= self.limit).then_some(())
    }
}
