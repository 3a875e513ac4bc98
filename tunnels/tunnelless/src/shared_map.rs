//! A hash map whose clones share all but the parts that they change. A new version of a table then
//! costs in proportion to the change.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::fast::FixedState;

const PARTS: usize = 64;

#[derive(Clone)]
pub struct SharedMap<K, V>([Arc<HashMap<K, V>>; PARTS]);

impl<K, V> Default for SharedMap<K, V> {
    fn default() -> Self {
        SharedMap(std::array::from_fn(|_| Arc::default()))
    }
}

#[inline(always)]
fn part(key: &impl Hash) -> usize {
    FixedState::default().hash_one(key) as usize % PARTS
}

impl<K: Hash + Eq + Clone, V: Clone> SharedMap<K, V> {
    #[inline(always)]
    pub fn get(&self, key: &K) -> Option<&V> {
        self.0[part(key)].get(key)
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|part| part.is_empty())
    }

    /// Gives a key a value, or takes it out, and returns what it had.
    pub fn set(&mut self, key: K, value: Option<V>) -> Option<V> {
        let part = Arc::make_mut(&mut self.0[part(&key)]);
        match value {
            Some(value) => part.insert(key, value),
            None => part.remove(&key),
        }
    }
}
