//! A value that one thread replaces and others read, with no lock.
//!
//! The cell holds only a weak reference. The publisher keeps the value alive until the readers have
//! moved on, so a large table is freed on its thread and never on a worker's.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use crossbeam::epoch::{self, Atomic, Owned};
use crossbeam::utils::CachePadded;

pub struct Published<T> {
    cell: Atomic<Weak<T>>,
    generation: CachePadded<AtomicU64>,
}

impl<T: Send + Sync + 'static> Published<T> {
    pub fn new() -> Published<T> {
        Published { cell: Atomic::new(Weak::new()), generation: CachePadded::default() }
    }

    pub fn replace(&self, value: &Arc<T>) {
        let guard = epoch::pin();
        let old = self.cell.swap(Owned::new(Arc::downgrade(value)), Ordering::AcqRel, &guard);
        self.generation.fetch_add(1, Ordering::Release);
        // SAFETY: The swap made `old` unreachable to any thread that pins after this.
        unsafe { guard.defer_destroy(old) };
    }

    /// The value, if it has been replaced since `seen`, which is brought up to date.
    #[inline]
    pub fn newer(&self, seen: &mut u64) -> Option<Arc<T>> {
        let generation = self.generation.load(Ordering::Acquire);
        if std::mem::replace(seen, generation) == generation {
            return None;
        }
        let guard = epoch::pin();
        // SAFETY: The cell is never null, and what it points to outlives every pin that can see it.
        unsafe { self.cell.load(Ordering::Acquire, &guard).deref() }.upgrade()
    }
}

impl<T> Drop for Published<T> {
    fn drop(&mut self) {
        // SAFETY: The cell is never null, and `&mut self` shows that no one else can reach it.
        drop(unsafe { std::mem::take(&mut self.cell).into_owned() });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_sees_values_in_order_and_ends_with_the_last() {
        let (published, last) = (Published::new(), Arc::new(10_000));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut seen, mut latest) = (0, 0);
                while latest < 10_000 {
                    let value = published.newer(&mut seen).map_or(latest, |value| *value);
                    assert!(value >= latest);
                    latest = value;
                }
            });
            (1..10_000).for_each(|value| published.replace(&Arc::new(value)));
            published.replace(&last);
        });
        assert_eq!(Arc::strong_count(&last), 1);
    }
}
