//! Forwards batches of frames through a bridge.

use std::sync::Arc;

use vswitch_packet::{BATCH, DropReason, Frame, Layout, Pool, vector};
use vswitch_services::MacTable;

use crate::cache::{Cache, FateId};
use crate::columns::{Columns, Rows};
use crate::pipeline::Decision;
use crate::plan::{End, Executor, Exit, NO_PORT, Outlet};
use crate::{FlowTable, PortNo, Ports};

/// What a worker forwards with.
#[derive(Clone)]
pub struct Bridge {
    /// Its rules.
    pub table: FlowTable,
    /// Its ports.
    pub ports: Arc<Ports>,
    /// The stations that `NORMAL` has learned. The values are port numbers.
    pub macs: Arc<MacTable>,
    /// Must change whenever `table` or `ports` does.
    pub version: u64,
}

/// Takes what comes out of a [`Datapath`].
pub trait Sink {
    /// Takes a frame for the port with this [`index`](crate::PortInfo::index).
    fn output(&mut self, index: u32, frame: Frame);
    /// Takes all of `frames` for one port.
    fn output_all(&mut self, index: u32, frames: &mut Vec<Frame>) {
        frames.drain(..).for_each(|frame| self.output(index, frame));
    }
    /// Is told, once, of a frame that went to no port. The frame is back in the pool.
    fn dropped(&mut self, reason: DropReason);
}

impl<S: Sink> Outlet for &mut S {
    const LEARNS: bool = true;

    #[inline(always)]
    fn output(&mut self, _: PortNo, index: u32, frame: Frame) {
        S::output(self, index, frame);
    }
}

/// How well a flow cache does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheStats {
    /// Frames that an entry served.
    pub hits: u64,
    /// Frames that went through the tables.
    pub misses: u64,
    /// Entries in use.
    pub entries: usize,
}

/// One worker's state for one bridge: a flow cache, and the counts not yet added to the rules.
/// Dropping it flushes them.
#[derive(Default)]
pub struct Datapath {
    cache: Cache,
    /// The bridge that the cache holds decisions of.
    followed: Option<Bridge>,
    looked_up: u64,
    misses: u64,
    columns: Box<Columns>,
    /// One of each for every frame of the longest list so far.
    layouts: Vec<Result<Layout, DropReason>>,
    fates: Vec<[FateId; BATCH]>,
    bridged: Vec<Exit>,
}

impl Datapath {
    /// Forwards `frames`, which came in by `in_port`, in order, and leaves the list empty.
    pub fn process(
        &mut self,
        bridge: &Bridge,
        in_port: PortNo,
        frames: &mut Vec<Frame>,
        now_ms: u64,
        pool: &mut Pool,
        sink: &mut impl Sink,
    ) {
        self.follow(bridge);
        if self.layouts.len() < frames.len() {
            self.layouts.resize(frames.len(), Err(DropReason::TruncatedEthernet));
            self.fates.resize(frames.len().div_ceil(BATCH), [FateId::default(); BATCH]);
            self.bridged.resize(frames.len(), Exit::Drop(DropReason::Rule));
        }
        let mut sound = 0;
        for (number, batch) in frames.chunks(BATCH).enumerate() {
            sound += vector::widest(
                #[inline(always)]
                || self.classify(bridge, in_port, number, batch),
            );
        }
        self.looked_up += sound as u64;
        let mut executor = Executor::new(bridge, now_ms, pool, sink);
        let common_port = vector::widest(
            #[inline(always)]
            || match (sound == frames.len()).then(|| self.plain_fate_of_all(sound)).flatten() {
                Some(fate) => {
                    let bytes = frames.iter().map(Frame::len).sum();
                    self.cache.fates.charge(fate, (frames.len(), bytes), now_ms).course.index
                }
                None => self.steer(&mut executor, frames, now_ms),
            },
        );
        match common_port {
            NO_PORT => self.scatter(&mut executor, frames),
            index => executor.outlet.output_all(index, frames),
        }
        self.cache.end_batch();
    }

    /// Finds the layouts and the fates of the list's batch with this number, and says how many of
    /// its frames are well formed.
    #[inline(always)]
    fn classify(
        &mut self,
        bridge: &Bridge,
        in_port: PortNo,
        number: usize,
        batch: &[Frame],
    ) -> usize {
        let sound = self.columns.read(in_port, batch, &mut self.layouts[number * BATCH..]);
        let fates = &mut self.fates[number];
        let unknown = self.cache.find_rows(in_port, &self.columns, sound, fates);
        self.cache.fates.prefetch(&fates[..batch.len()]);
        if unknown != Rows::default() {
            self.decide(bridge, number, unknown);
        }
        sound.count_all() as usize
    }

    #[cold]
    fn decide(&mut self, bridge: &Bridge, number: usize, unknown: Rows) {
        let mut has_learned = false;
        for row in unknown {
            let key = self.columns.key(row);
            let learned = if has_learned { self.cache.find(&key) } else { None };
            self.fates[number][row] = learned.unwrap_or_else(|| {
                self.misses += 1;
                let (fate, is_kept) =
                    self.cache.insert(&key, Decision::make(bridge, &key, &mut ()));
                has_learned |= is_kept;
                fate
            });
        }
    }

    /// The fate of the first `len` frames, if they have one and it leaves them as they are.
    #[inline(always)]
    fn plain_fate_of_all(&self, len: usize) -> Option<FateId> {
        let (&first, others) = self.fates.as_flattened()[..len].split_first()?;
        let are_alike = others.iter().fold(true, |so_far, &fate| so_far & (fate == first));
        (are_alike && self.cache.fates.get(first).course.is_plain).then_some(first)
    }

    /// Counts and steers each frame, and returns the index of their port if all have the same.
    #[inline(always)]
    fn steer(
        &mut self,
        executor: &mut Executor<'_, impl Outlet>,
        frames: &mut [Frame],
        now_ms: u64,
    ) -> u32 {
        // The bits that every index has, and those that any has.
        let (mut in_all, mut in_any) = (u32::MAX, 0);
        let notes = self.layouts.iter_mut().zip(self.fates.as_flattened()).zip(&mut self.bridged);
        for (frame, ((layout, &fate), bridged)) in frames.iter_mut().zip(notes) {
            let index = match layout {
                Ok(layout) => {
                    let fate = self.cache.fates.charge(fate, (1, frame.len()), now_ms);
                    executor.steer((&fate.course, &fate.plan), frame, layout, bridged)
                }
                Err(_) => NO_PORT,
            };
            (in_all, in_any) = (in_all & index, in_any | index);
        }
        if in_all == in_any { in_all } else { NO_PORT }
    }

    /// Takes each frame to its own exit, and runs the plans that have several.
    fn scatter<S: Sink>(&mut self, executor: &mut Executor<'_, &mut S>, frames: &mut Vec<Frame>) {
        let notes = self.layouts.iter().zip(self.fates.as_flattened()).zip(&self.bridged);
        for (frame, ((layout, &fate), &bridged)) in frames.drain(..).zip(notes) {
            let outcome = match layout.as_ref().map(|it| (it, self.cache.fates.get(fate))) {
                Ok((layout, fate)) => match fate.course.end {
                    End::Fixed(exit) => executor.leave(exit, frame),
                    End::Normal(_) => executor.leave(bridged, frame),
                    End::Several => executor.run(&fate.plan, frame, *layout),
                },
                Err(&reason) => executor.discard(frame, reason),
            };
            if let Err(reason) = outcome {
                executor.outlet.dropped(reason);
            }
        }
    }

    /// Takes note of a new version of the bridge, and lets go of the one before.
    /// [`Datapath::process`] does this too.
    #[inline]
    pub fn follow(&mut self, bridge: &Bridge) {
        if self.followed.as_ref().is_none_or(|old| old.version != bridge.version) {
            self.catch_up(bridge);
        }
    }

    #[cold]
    fn catch_up(&mut self, new: &Bridge) {
        let old = self.followed.replace(new.clone());
        let old = old.filter(|old| Arc::ptr_eq(&old.ports, &new.ports));
        match old.as_ref().and_then(|old| old.table.changes(&new.table, self.cache.patience())) {
            Some(changes) => changes.into_iter().for_each(|rule| self.cache.follow(rule)),
            None => self.cache.clear(),
        }
    }

    /// Brings the rules' counters and times of last use up to date. The work is in proportion to
    /// the fates met since the last flush.
    pub fn flush(&mut self) {
        self.cache.fates.flush();
    }

    /// Flushes, and lets go of the bridge, the cache's rules and its memory.
    pub fn release(&mut self) {
        *self = Datapath { looked_up: self.looked_up, misses: self.misses, ..Datapath::default() };
    }

    /// The counts since this was made, and the cache's present size.
    pub fn stats(&self) -> CacheStats {
        let hits = self.looked_up - self.misses;
        CacheStats { hits, misses: self.misses, entries: self.cache.len() }
    }
}
