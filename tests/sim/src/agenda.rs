//! Things that are due at a virtual time.

use std::collections::{BTreeMap, VecDeque};

/// Those that are due at the same time come out in the order in which they were added.
pub struct Agenda<T>(BTreeMap<u64, VecDeque<T>>);

impl<T> Agenda<T> {
    pub fn new() -> Agenda<T> {
        Agenda(BTreeMap::new())
    }

    pub fn add(&mut self, time: u64, item: T) {
        self.0.entry(time).or_default().push_back(item);
    }

    pub fn next_time(&self) -> Option<u64> {
        self.0.keys().next().copied()
    }

    pub fn take_due(&mut self, now: u64) -> Option<T> {
        let mut first = self.0.first_entry().filter(|first| *first.key() <= now)?;
        let item = first.get_mut().pop_front();
        if first.get().is_empty() {
            first.remove();
        }
        item
    }
}
