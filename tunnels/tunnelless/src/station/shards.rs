//! A hash map in many parts, so that neither growing nor sweeping it holds a worker up for long.

use std::hash::{BuildHasher, Hash};

use foldhash::HashMap;
use foldhash::fast::RandomState;

const PARTS: usize = 64;

pub struct Shards<K, V> {
    parts: Box<[HashMap<K, V>; PARTS]>,
    chooser: RandomState,
    len: usize,
    swept: usize,
}

impl<K, V> Default for Shards<K, V> {
    fn default() -> Self {
        let parts = Box::new(std::array::from_fn(|_| HashMap::default()));
        Shards { parts, chooser: RandomState::default(), len: 0, swept: 0 }
    }
}

impl<K: Hash + Eq, V> Shards<K, V> {
    #[inline]
    fn part(&mut self, key: &K) -> &mut HashMap<K, V> {
        &mut self.parts[self.chooser.hash_one(key) as usize % PARTS]
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.part(key).get_mut(key)
    }

    pub fn insert(&mut self, key: K, value: V) {
        self.len += usize::from(self.part(&key).insert(key, value).is_none());
    }

    /// Goes through the next part.
    pub fn sweep(&mut self, keeps: impl Fn(&V) -> bool) {
        self.swept = (self.swept + 1) % PARTS;
        let part = &mut self.parts[self.swept];
        self.len -= part.extract_if(|_, value| !keeps(value)).count();
        part.shrink_to(4 * part.len());
    }
}
