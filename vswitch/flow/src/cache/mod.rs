//! One worker's memory of what the tables decided.
//!
//! An entry holds the key bits that a decision depends on, so it serves every flow that agrees in
//! those, and names their [fate](fates). The entries of one mask form a [`layer`], and a batch is
//! looked up in each layer in turn. To keep that short there are only a few, tried busiest first.
//! An entry may always be filed under a wider mask than it needs, so it takes a near one if there
//! is one, and when all are in use the nearest is widened.
//!
//! When a rule comes or goes, the entries that it could touch are struck out, and the others stay.
//!
//! Nothing is evicted. A full cache goes on serving what it has, and starts afresh once it has
//! turned away as many decisions as it holds. Refilling thus never costs more than the misses that
//! were suffered before it.

mod fates;
mod index;
mod layer;

use vswitch_packet::BATCH;

pub(crate) use self::fates::FateId;
use self::fates::Fates;
use self::layer::Layer;
use crate::columns::{Columns, Rows};
use crate::key::{FRAME_WORDS, Key};
use crate::pipeline::Decision;
use crate::{PortNo, Rule};

const MAX_ENTRIES: usize = index::MAX_ITEMS;
/// The bytes that entries may take, which limits those with long keys.
const MAX_SIZE: usize = 48 << 20;
const MAX_LAYERS: usize = 8;
/// A mask that has at most this many needless bits is near enough to file an entry under.
const NEAR_BITS: u32 = 8;
/// The most pairs of a changed rule and an entry that are examined, which bounds the pause.
const MAX_COMPARISONS: usize = 1 << 22;
/// The most changed rules that are examined.
const MAX_CHANGES: usize = 256;

#[derive(Default)]
pub(crate) struct Cache {
    layers: Vec<Layer>,
    pub fates: Fates,
    /// The bits that actions have changed before some look-up. In those, an entry's key does not
    /// tell what a rule would see.
    rewritten: Key,
    turned_away: usize,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.layers.iter().map(Layer::len).sum()
    }

    /// Notes the fates of the `wanted` rows that have an entry, and returns the others.
    #[inline(always)]
    pub fn find_rows(
        &mut self,
        in_port: PortNo,
        columns: &Columns,
        mut wanted: Rows,
        fates: &mut [FateId; BATCH],
    ) -> Rows {
        for rank in 0..self.layers.len() {
            let (layer, before) = (&mut self.layers[rank], wanted.count_all());
            if before == 0 {
                break;
            }
            if layer.may_serve(in_port) {
                wanted = layer.find_rows(columns, wanted, fates);
                layer.hits += u64::from(before - wanted.count_all());
                if rank > 0 && self.layers[rank].hits / 2 > self.layers[rank - 1].hits {
                    self.promote(rank);
                }
            }
        }
        wanted
    }

    /// The order of the layers is to follow recent traffic, so the past counts for less.
    #[cold]
    fn promote(&mut self, rank: usize) {
        self.layers.swap(rank, rank - 1);
        self.layers.iter_mut().for_each(|layer| layer.hits /= 2);
    }

    pub fn find(&self, key: &Key) -> Option<FateId> {
        self.layers.iter().find_map(|layer| layer.find(key))
    }

    /// The fate of the decision made for `key`, and whether there was room to remember it. The
    /// fate lasts at least until the batch ends.
    pub fn insert(&mut self, key: &Key, decision: Decision<'_>) -> (FateId, bool) {
        let needed = decision.consulted.clone();
        FRAME_WORDS.for_each(|word| self.rewritten[word] |= decision.rewritten[word]);
        let (fate, is_kept) = self.fates.intern(decision);
        let has_room = is_kept
            && self.len() < MAX_ENTRIES
            && self.layers.iter().map(Layer::size).sum::<usize>() < MAX_SIZE;
        if has_room {
            self.layer_for(&needed).insert(key, fate);
        } else {
            self.turned_away += 1;
        }
        (fate, has_room)
    }

    /// A layer whose mask covers `needed`. Widening one loses its entries.
    fn layer_for(&mut self, needed: &Key) -> &mut Layer {
        let is_full = self.layers.len() == MAX_LAYERS;
        let distances = self.layers.iter().map(|layer| layer.distance(needed)).enumerate();
        // Lost entries cost misses, so a missing bit weighs more than a needless one.
        let rank = match distances.min_by_key(|(_, (missing, needless))| missing * 4 + needless) {
            Some((rank, (0, needless))) if needless <= NEAR_BITS || is_full => rank,
            Some((rank, _)) if is_full => {
                self.layers[rank] = self.layers[rank].widened(needed);
                rank
            }
            _ => {
                self.layers.push(Layer::new(needed));
                self.layers.len() - 1
            }
        };
        &mut self.layers[rank]
    }

    /// No [`FateId`] is held past this.
    #[inline]
    pub fn end_batch(&mut self) {
        self.fates.end_batch();
        if self.turned_away != 0 && self.turned_away > self.len() {
            self.clear();
        }
    }

    /// How many changed rules it can [follow](Cache::follow) without too long a pause.
    pub fn patience(&self) -> usize {
        MAX_CHANGES.min(MAX_COMPARISONS / self.len().max(1))
    }

    /// Strikes out the entries that the coming or going of `rule` could make wrong.
    pub fn follow(&mut self, rule: &Rule) {
        let mut region = rule.pattern.expand();
        FRAME_WORDS.for_each(|word| region.mask[word] &= !self.rewritten[word]);
        for layer in &mut self.layers {
            layer.strike(&region, |fate| self.fates.get(fate).turns_on(rule));
        }
    }

    pub fn clear(&mut self) {
        self.layers.clear();
        self.fates.clear();
        (self.rewritten, self.turned_away) = (Key::default(), 0);
    }
}
