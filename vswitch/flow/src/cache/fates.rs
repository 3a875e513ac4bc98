//! The distinct outcomes of walks through the tables, each with the frames that have met it.
//!
//! Many entries share a fate. A frame counts in its fate alone, and the counts move to the rules on
//! a flush, or before the fate's place is reused.

use std::hash::{BuildHasher, Hash, Hasher};
use std::mem;
use std::sync::Arc;

use foldhash::fast::RandomState;
use smallvec::SmallVec;
use vswitch_packet::vector::prefetch;

use super::index::Index;
use crate::Rule;
use crate::pipeline::Decision;
use crate::plan::{Course, Op, Plan};
use crate::table::TableSet;

const MAX_FATES: usize = 1 << 17;
/// The bytes that fates may hold outside themselves, for long plans.
const MAX_SPILLED: usize = 32 << 20;
/// With more fates than this, reading one would wait for memory.
const FEW: usize = 128;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct FateId(pub(super) u32);

/// In the order of use, so that most frames read one cache line of it, and the others two.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct Fate {
    packets: u64,
    bytes: u64,
    used_ms: u64,
    pub course: Course,
    pub plan: Plan,
    hash: u64,
    rules: SmallVec<[Arc<Rule>; 5]>,
    missed: TableSet,
}

impl Fate {
    fn credit_rules(&mut self) {
        if self.packets != 0 {
            let (packets, bytes) = (mem::take(&mut self.packets), mem::take(&mut self.bytes));
            self.rules.iter().for_each(|rule| rule.credit(packets, bytes, self.used_ms));
        }
    }

    fn is(&self, decision: &Decision<'_>) -> bool {
        let theirs = decision.rules.iter().map(|rule| Arc::as_ptr(rule));
        self.rules.iter().map(Arc::as_ptr).eq(theirs)
            && self.plan == decision.plan
            && self.missed == decision.missed
    }

    /// About how many bytes its lists take when they do not fit inside it.
    fn spilled(&self) -> usize {
        let ops = if self.plan.ops.spilled() { self.plan.ops.capacity() } else { 0 };
        let rules = if self.rules.spilled() { self.rules.capacity() } else { 0 };
        ops * size_of::<Op>() + rules * size_of::<Arc<Rule>>()
    }

    /// Whether the coming or going of `rule` could change it, for a flow that the rule matches.
    pub fn turns_on(&self, rule: &Rule) -> bool {
        self.missed.contains(rule.table())
            || self.rules.iter().any(|found| found.table() == rule.table() && !found.outranks(rule))
    }
}

#[derive(Default)]
pub(crate) struct Fates {
    /// First the kept ones, then those that serve the present batch alone, then free places.
    all: Vec<Fate>,
    kept: usize,
    used: usize,
    /// Of the kept ones.
    index: Index,
    spilled: usize,
    /// Those that have counted frames since the last flush.
    unflushed: Vec<u32>,
    hasher: RandomState,
}

impl Fates {
    #[inline(always)]
    pub fn get(&self, id: FateId) -> &Fate {
        &self.all[id.0 as usize]
    }

    #[inline(always)]
    pub fn prefetch(&self, ids: &[FateId]) {
        if self.kept > FEW {
            for fate in ids.iter().filter_map(|id| self.all.get(id.0 as usize)) {
                prefetch(fate);
                prefetch(fate.course.tail());
            }
        }
    }

    /// Counts some frames, and their bytes.
    #[inline(always)]
    pub fn charge(&mut self, id: FateId, (frames, bytes): (usize, usize), now_ms: u64) -> &Fate {
        let fate = &mut self.all[id.0 as usize];
        if fate.packets == 0 {
            self.unflushed.push(id.0);
        }
        fate.packets += frames as u64;
        fate.bytes += bytes as u64;
        fate.used_ms = now_ms;
        fate
    }

    /// The fate that `decision` comes to, and whether that outlasts the batch.
    pub(super) fn intern(&mut self, decision: Decision<'_>) -> (FateId, bool) {
        let mut hasher = self.hasher.build_hasher();
        decision.rules.iter().for_each(|rule| Arc::as_ptr(rule).hash(&mut hasher));
        decision.plan.ops.hash(&mut hasher);
        decision.missed.hash(&mut hasher);
        let hash = hasher.finish();
        if let Some(at) = self.index.find(hash, |at| self.all[at].is(&decision).then_some(at)) {
            return (FateId(at as u32), true);
        }

        let (at, is_kept) = (self.used, self.kept < MAX_FATES && self.spilled < MAX_SPILLED);
        self.used += 1;
        if at == self.all.len() {
            self.all.push(Fate::default());
        }
        let fate = &mut self.all[at];
        fate.credit_rules();
        fate.course = Course::of(&decision.plan);
        fate.rules = decision.rules.into_iter().cloned().collect();
        (fate.plan, fate.missed, fate.hash) = (decision.plan, decision.missed, hash);
        if is_kept {
            self.kept += 1;
            self.spilled += fate.spilled();
            self.index.push(at, |at| self.all[at].hash);
        }
        (FateId(at as u32), is_kept)
    }

    /// Frees the places of the fates that served only the last batch.
    #[inline]
    pub(super) fn end_batch(&mut self) {
        self.used = self.kept;
        // A place is listed anew each time that it is reused.
        if self.unflushed.len() > 2 * self.all.len() {
            self.flush();
        }
    }

    /// Frees every place. The counts there stay until a flush or its reuse.
    pub(super) fn clear(&mut self) {
        if self.spilled != 0 {
            self.flush();
            self.all.clear();
        }
        (self.kept, self.used, self.spilled, self.index) = (0, 0, 0, Index::default());
    }

    /// Moves all counts to the rules.
    pub fn flush(&mut self) {
        self.unflushed.drain(..).for_each(|at| self.all[at as usize].credit_rules());
    }
}

impl Drop for Fates {
    fn drop(&mut self) {
        self.flush();
    }
}
