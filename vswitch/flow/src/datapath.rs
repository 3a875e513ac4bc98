//! Forwards batches of frames through a bridge.

use std::sync::Arc;

use vswitch_packet::{BATCH, DropReason, Frame, Layout, Pool, vector};
use vswitch_services::MacTable;

use crate::cache::{Cache, FateId};
use crate::columns::{Columns, Rows};
use crate::pipeline::Decision;
use crate::plan::{Executor, Exit, Outlet};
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
    hits: u64,
    misses: u64,
    columns: Box<Columns>,
    /// One of each for every frame of the longest list so far.
    layouts: Vec<Result<Layout, DropReason>>,
    fates: Vec<[FateId; BATCH]>,
    exits: Vec<Option<Exit>>,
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
            self.exits.resize(frames.len(), None);
        }
        for (number, batch) in frames.chunks(BATCH).enumerate() {
            vector::widest(
                #[inline(always)]
                || self.classify(bridge, in_port, number, batch),
            );
        }
        let mut executor = Executor::new(bridge, now_ms, pool, sink);
        let common_exit = vector::widest(
            #[inline(always)]
            || self.steer(&mut executor, frames, now_ms),
        );
        match common_exit {
            Some(Exit::Port { index, .. }) => executor.outlet.output_all(index, frames),
            _ => self.scatter(&mut executor, frames),
        }
        self.cache.end_batch();
    }

    /// Finds the layouts and the fates of the list's batch with this number.
    #[inline(always)]
    fn classify(&mut self, bridge: &Bridge, in_port: PortNo, number: usize, batch: &[Frame]) {
        let sound = self.columns.read(in_port, batch, &mut self.layouts[number * BATCH..]);
        let fates = &mut self.fates[number];
        let unknown = self.cache.find_rows(in_port, &self.columns, sound, fates);
        self.cache.fates.prefetch(&fates[..batch.len()]);
        self.hits += u64::from(sound.count_all());
        if unknown != Rows::default() {
            self.decide(bridge, number, unknown);
        }
    }

    #[cold]
    fn decide(&mut self, bridge: &Bridge, number: usize, unknown: Rows) {
        let mut has_learned = false;
        for row in unknown {
            let key = self.columns.key(row);
            let learned = if has_learned { self.cache.find(&key) } else { None };
            self.fates[number][row] = learned.unwrap_or_else(|| {
                (self.hits, self.misses) = (self.hits - 1, self.misses + 1);
                let (fate, is_kept) =
                    self.cache.insert(&key, Decision::make(bridge, &key, &mut ()));
                has_learned |= is_kept;
                fate
            });
        }
    }

    /// Counts and steers each frame, and returns their exit if all have the same.
    #[inline(always)]
    fn steer(
        &mut self,
        executor: &mut Executor<'_, impl Outlet>,
        frames: &mut [Frame],
        now_ms: u64,
    ) -> Option<Exit> {
        let (mut first, mut are_alike) = (None, true);
        let notes = self.layouts.iter_mut().zip(self.fates.as_flattened()).zip(&mut self.exits);
        for (frame, ((layout, &fate), noted)) in frames.iter_mut().zip(notes) {
            let exit = match layout {
                Ok(layout) => {
                    let fate = self.cache.fates.charge(fate, frame.len(), now_ms);
                    executor.steer((&fate.course, &fate.plan), frame, layout)
                }
                Err(reason) => Some(Exit::Drop(*reason)),
            };
            are_alike &= match exit {
                Some(Exit::Port { index, .. }) => *first.get_or_insert(index) == index,
                _ => false,
            };
            *noted = exit;
        }
        if are_alike && first.is_some() { self.exits[0] } else { None }
    }

    /// Takes each frame to its own exit, and runs the plans that have several.
    fn scatter<S: Sink>(&mut self, executor: &mut Executor<'_, &mut S>, frames: &mut Vec<Frame>) {
        for (at, (frame, &exit)) in frames.drain(..).zip(&self.exits).enumerate() {
            let outcome = match (exit, &self.layouts[at]) {
                (Some(exit), _) => executor.leave(exit, frame),
                (None, Ok(layout)) => {
                    let fate = self.cache.fates.get(self.fates.as_flattened()[at]);
                    executor.run(&fate.plan, frame, *layout)
                }
                (None, Err(reason)) => executor.discard(frame, *reason),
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
        *self = Datapath { hits: self.hits, misses: self.misses, ..Datapath::default() };
    }

    /// The counts since this was made, and the cache's present size.
    pub fn stats(&self) -> CacheStats {
        CacheStats { hits: self.hits, misses: self.misses, entries: self.cache.len() }
    }
}
