//! One worker's memory of what the tables decided.
//!
//! An entry holds a plan and the key bits that the plan depends on, so it serves every flow that
//! agrees in those. A look-up masks the key, hashes it and probes, once for each mask in use. To
//! keep that short there are only a few masks, tried busiest first. An entry may always be filed
//! under a wider mask than it needs, so it takes a near one if there is one, and when all are in
//! use the nearest is widened.
//!
//! Entries are filled in order, and reused oldest first once there are enough. Each is marked with
//! its mask, so forgetting the masks empties the cache. The index is never cleaned: it holds hints,
//! each of which is checked against the entry that it points to.
//!
//! A hit counts in its entry alone. The counts move to the rules on a flush, and before the entry
//! is reused.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::{hint, mem};

use foldhash::fast::RandomState;
use smallvec::SmallVec;

use crate::Rule;
use crate::key::{FRAME_WORDS, Key};
use crate::pattern::WordMask;
use crate::pipeline::Decision;
use crate::plan::{Op, Plan};

const MAX_ENTRIES: usize = 1 << 17;
/// The bytes that entries may hold outside themselves, for long plans, before the cache restarts.
const MAX_SPILLED: usize = 32 << 20;
const MAX_MASKS: usize = 8;
/// A mask that has at most this many needless bits is near enough to file an entry under.
const NEAR_BITS: u32 = 8;
const WAYS: usize = 4;
/// Odd, so that its multiples are all different.
const SEED_STEP: u64 = 0xd1b5_4a32_d192_ed03;

#[derive(Default)]
pub(crate) struct Cache {
    masks: Vec<Mask>,
    /// Its length is a power of two, and at least twice `live`, so that few buckets overflow.
    index: Vec<Bucket>,
    entries: Vec<Entry>,
    /// How many entries, from the first, have been filled since the cache was emptied.
    live: usize,
    /// The entry to reuse next, once all are live.
    oldest: usize,
    /// The entries that have counted frames since the last flush.
    unflushed: Vec<u32>,
    spilled: usize,
    masks_made: u64,
    seeds: RandomState,
}

/// A key to look up.
#[derive(Clone, Default)]
pub(crate) struct Query {
    pub key: Key,
    guess: u32,
}

struct Mask {
    /// Random, and different for each mask. It keys the hash, and marks the mask's entries.
    seed: u64,
    hits: u64,
    words: Vec<WordMask>,
}

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Bucket([Hint; WAYS]);

#[derive(Clone, Copy, Default)]
struct Hint {
    /// Never zero, unless the hint is unused.
    hash: u32,
    entry: u32,
}

/// In the order of use, so that a hit reads few cache lines.
#[derive(Default)]
#[repr(C)]
struct Entry {
    seed: u64,
    values: SmallVec<[u64; 4]>,
    packets: u64,
    bytes: u64,
    used_ms: u64,
    hash: u32,
    is_unflushed: bool,
    plan: Plan,
    rules: SmallVec<[Arc<Rule>; 5]>,
}

impl Mask {
    #[inline(always)]
    fn values(&self, key: &Key) -> impl Iterator<Item = u64> {
        self.words.iter().map(|mask| key[mask.word] & mask.bits)
    }

    #[inline(always)]
    fn hash(&self, key: &Key) -> u32 {
        let mixed = self.values(key).fold(self.seed, |state, value| {
            let product = u128::from(state ^ value) * 0x9e37_79b9_7f4a_7c15;
            (product >> 64) as u64 ^ product as u64
        });
        (mixed >> 32) as u32 ^ mixed as u32 | 1 << 31
    }

    /// How many bits only `needed` has, and how many only this has.
    fn distance(&self, needed: &Key) -> (u32, u32) {
        let count = |bits: fn(u64, u64) -> u64| -> u32 {
            self.words.iter().map(|mask| bits(mask.bits, needed[mask.word]).count_ones()).sum()
        };
        let wanted: u32 = FRAME_WORDS.map(|word| needed[word].count_ones()).sum();
        (wanted - count(|own, needed| own & needed), count(|own, needed| own & !needed))
    }
}

impl Entry {
    fn credit_rules(&mut self) {
        if self.packets != 0 {
            let (packets, bytes) = (mem::take(&mut self.packets), mem::take(&mut self.bytes));
            self.rules.iter().for_each(|rule| rule.credit(packets, bytes, self.used_ms));
        }
    }

    /// About how many bytes its lists take when they do not fit inside it.
    fn spilled(&self) -> usize {
        let ops = if self.plan.ops.spilled() { self.plan.ops.capacity() } else { 0 };
        let rules = if self.rules.spilled() { self.rules.capacity() } else { 0 };
        ops * size_of::<Op>() + rules * size_of::<Arc<Rule>>()
    }
}

impl Cache {
    pub fn len(&self) -> usize {
        self.live
    }

    /// Guesses the entry for each key, under the busiest mask.
    ///
    /// From a key to its entry is a chain of loads, each waiting for the one before. Taking one
    /// link at a time for a whole batch lets the processor wait for many frames at once.
    #[inline]
    pub fn guess(&self, queries: &mut [Query]) {
        let Some(mask) = self.masks.first() else { return };
        queries.iter_mut().for_each(|query| query.guess = mask.hash(&query.key));
        queries.iter_mut().for_each(|query| query.guess = self.hint(query.guess));
        let entries = queries.iter().filter_map(|query| self.entries.get(query.guess as usize));
        // Reading both ends of what a hit needs is a prefetch that takes no `unsafe`.
        hint::black_box(entries.fold(0, |all, it| all ^ it.seed ^ it.plan.ops.len() as u64));
    }

    /// The entry that serves the query's key. The guess may be wrong, or out of date.
    #[inline(always)]
    pub fn find(&mut self, query: &Query) -> Option<usize> {
        if self.serves(query.guess, self.masks.first()?, &query.key) {
            self.masks[0].hits += 1;
            return Some(query.guess as usize);
        }
        self.search(&query.key)
    }

    fn search(&mut self, key: &Key) -> Option<usize> {
        let (rank, at) = self.masks.iter().enumerate().find_map(|(rank, mask)| {
            let at = self.hint(mask.hash(key));
            self.serves(at, mask, key).then_some((rank, at))
        })?;
        self.masks[rank].hits += 1;
        if rank > 0 && self.masks[rank].hits / 2 > self.masks[rank - 1].hits {
            self.masks.swap(rank, rank - 1);
        }
        Some(at as usize)
    }

    /// The entry that the index has for `hash`, or one that does not exist.
    #[inline(always)]
    fn hint(&self, hash: u32) -> u32 {
        let Bucket(hints) = &self.index[hash as usize & (self.index.len() - 1)];
        let choose = |at, it: &Hint| hint::select_unpredictable(it.hash == hash, it.entry, at);
        hints.iter().fold(u32::MAX, choose)
    }

    /// An entry that is not live has the seed of no present mask.
    #[inline(always)]
    fn serves(&self, at: u32, mask: &Mask, key: &Key) -> bool {
        self.entries.get(at as usize).is_some_and(|entry| {
            entry.seed == mask.seed && mask.values(key).zip(&entry.values).all(|(a, &b)| a == b)
        })
    }

    /// Counts a frame of `len` bytes in an entry, and returns its plan.
    #[inline(always)]
    pub fn charge(&mut self, at: usize, len: usize, now_ms: u64) -> &Plan {
        let entry = &mut self.entries[at];
        entry.packets += 1;
        entry.bytes += len as u64;
        entry.used_ms = now_ms;
        if !entry.is_unflushed {
            entry.is_unflushed = true;
            self.unflushed.push(at as u32);
        }
        &entry.plan
    }

    /// Keeps the decision made for `key`, taking its rules, and returns the new entry.
    pub fn insert(&mut self, key: &Key, decision: &mut Decision) -> usize {
        if self.spilled > MAX_SPILLED {
            *self = Cache::default();
        }
        let (rank, at) = (self.choose_mask(&decision.consulted), self.choose_entry());
        let (mask, entry) = (&self.masks[rank], &mut self.entries[at]);
        entry.credit_rules();
        self.spilled -= entry.spilled();
        (entry.seed, entry.hash) = (mask.seed, mask.hash(key));
        entry.values.clear();
        entry.values.extend(mask.values(key));
        entry.plan.ops.clear();
        entry.plan.ops.extend_from_slice(&decision.plan.ops);
        entry.plan.otherwise = decision.plan.otherwise;
        entry.rules.clear();
        entry.rules.extend(decision.rules.drain(..));
        self.spilled += entry.spilled();
        if self.index.len() < self.live * 2 {
            self.index = vec![Bucket::default(); (self.live * 2).next_power_of_two()];
            (0..self.live).for_each(|at| self.link(at));
        } else {
            self.link(at);
        }
        at
    }

    /// A mask that covers `needed`. Widening one strands its entries, until their turn for reuse.
    fn choose_mask(&mut self, needed: &Key) -> usize {
        let is_full = self.masks.len() == MAX_MASKS;
        let distances = self.masks.iter().map(|mask| mask.distance(needed)).enumerate();
        // Stranding costs misses, so a missing bit weighs more than a needless one.
        let nearest = distances.min_by_key(|(_, (missing, needless))| missing * 4 + needless);
        match nearest {
            Some((rank, (0, needless))) if needless <= NEAR_BITS || is_full => rank,
            Some((rank, _)) if is_full => {
                let mut union = needed.clone();
                self.masks[rank].words.iter().for_each(|mask| union[mask.word] |= mask.bits);
                self.masks[rank] = self.make_mask(&union);
                rank
            }
            _ => {
                let mask = self.make_mask(needed);
                self.masks.push(mask);
                self.masks.len() - 1
            }
        }
    }

    fn make_mask(&mut self, bits: &Key) -> Mask {
        self.masks_made += 1;
        let words = FRAME_WORDS.map(|word| WordMask { word, bits: bits[word] });
        Mask {
            // Adding to one random number, rather than drawing each, makes the seeds distinct.
            seed: self.seeds.hash_one(0_u64).wrapping_add(self.masks_made.wrapping_mul(SEED_STEP)),
            hits: 0,
            words: words.filter(|mask| mask.bits != 0).collect(),
        }
    }

    fn choose_entry(&mut self) -> usize {
        if self.live == MAX_ENTRIES {
            let at = self.oldest;
            self.oldest = (at + 1) % MAX_ENTRIES;
            return at;
        }
        if self.live == self.entries.len() {
            self.entries.push(Entry::default());
        }
        self.live += 1;
        self.live - 1
    }

    /// Points a hint at an entry: one with the same hash, else a stale one, else any.
    fn link(&mut self, at: usize) {
        let (live, hash) = (&self.entries[..self.live], self.entries[at].hash);
        let bucket = hash as usize & (self.index.len() - 1);
        let Bucket(hints) = &mut self.index[bucket];
        let is_stale = |hint: &Hint| {
            hint.hash == 0 || live.get(hint.entry as usize).is_none_or(|it| it.hash != hint.hash)
        };
        let way = (hints.iter().position(|hint| hint.hash == hash))
            .or_else(|| hints.iter().position(is_stale))
            .unwrap_or(at % WAYS);
        hints[way] = Hint { hash, entry: at as u32 };
    }

    /// Stops every entry from being found. Their counts stay until a flush or their reuse.
    pub fn invalidate(&mut self) {
        self.masks.clear();
        (self.live, self.oldest) = (0, 0);
    }

    /// Moves all counts to the rules.
    pub fn flush(&mut self) {
        for at in self.unflushed.drain(..) {
            let entry = &mut self.entries[at as usize];
            entry.credit_rules();
            entry.is_unflushed = false;
        }
        // The order of the masks is to follow recent traffic.
        self.masks.iter_mut().for_each(|mask| mask.hits /= 2);
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.flush();
    }
}
