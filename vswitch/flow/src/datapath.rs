//! Forwards batches of frames through a bridge.

use std::sync::Arc;

use vswitch_packet::{DropReason, Frame, Layout, Pool};
use vswitch_services::MacTable;

use crate::cache::{Cache, Query};
use crate::key::Key;
use crate::pipeline::Decision;
use crate::plan::{Executor, Outlet};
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
    resolver: Resolver,
    /// One for each frame of the longest batch so far, as are the layouts.
    queries: Vec<Query>,
    layouts: Vec<Result<Layout, DropReason>>,
}

/// The cache, with the tables behind it.
#[derive(Default)]
struct Resolver {
    cache: Cache,
    /// The version of the bridge that the cache holds decisions of.
    version: u64,
    decision: Decision,
    hits: u64,
    misses: u64,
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
        self.resolver.follow(bridge.version);
        self.read(in_port, frames);
        let Datapath { resolver, queries, layouts } = self;
        let mut executor = Executor { bridge, now_secs: seconds(now_ms), pool, outlet: sink };
        // Frames are changed where they lie, and taken from the end in one move. `drain` copies
        // each in uneven pieces, and the processor stalls on reading those back.
        frames.reverse();
        for (last, (query, layout)) in (0..frames.len()).rev().zip(queries.iter().zip(layouts)) {
            let outcome = match layout {
                Ok(layout) => {
                    let entry = resolver.entry_for(bridge, query);
                    let plan = resolver.cache.charge(entry, frames[last].len(), now_ms);
                    let begun = executor.begin(plan, &mut frames[last], layout);
                    begun.or(executor.finish(plan, frames.swap_remove(last)))
                }
                Err(reason) => executor.discard(frames.swap_remove(last), *reason),
            };
            if let Err(reason) = outcome {
                executor.outlet.dropped(reason);
            }
        }
    }

    /// Parses a batch, and starts its look-ups.
    fn read(&mut self, in_port: PortNo, frames: &[Frame]) {
        if self.queries.len() < frames.len() {
            self.queries.resize(frames.len(), Query::default());
            self.layouts.resize(frames.len(), Err(DropReason::TruncatedEthernet));
        }
        for ((frame, query), layout) in frames.iter().zip(&mut self.queries).zip(&mut self.layouts)
        {
            match query.key.read_plain(in_port, frame) {
                Some(plain) => *layout = Ok(plain),
                None => *layout = query.key.read(in_port, frame),
            }
        }
        self.resolver.cache.guess(&mut self.queries[..frames.len()]);
    }

    /// Brings the rules' counters and times of last use up to date. The work is in proportion to
    /// the entries used since the last flush.
    pub fn flush(&mut self) {
        self.resolver.cache.flush();
    }

    /// Flushes, and lets go of the cache's rules and its memory.
    pub fn release(&mut self) {
        let Resolver { hits, misses, .. } = self.resolver;
        *self = Datapath::default();
        (self.resolver.hits, self.resolver.misses) = (hits, misses);
    }

    /// The counts since this was made, and the cache's present size.
    pub fn stats(&self) -> CacheStats {
        let Resolver { ref cache, hits, misses, .. } = self.resolver;
        CacheStats { hits, misses, entries: cache.len() }
    }
}

impl Resolver {
    #[inline]
    fn follow(&mut self, version: u64) {
        if self.version != version {
            self.version = version;
            self.cache.invalidate();
        }
    }

    #[inline(always)]
    fn entry_for(&mut self, bridge: &Bridge, query: &Query) -> usize {
        let Some(entry) = self.cache.find(query) else { return self.decide(bridge, &query.key) };
        self.hits += 1;
        entry
    }

    #[cold]
    fn decide(&mut self, bridge: &Bridge, key: &Key) -> usize {
        self.misses += 1;
        self.decision.make(bridge, key, &mut ());
        self.cache.insert(key, &mut self.decision)
    }
}

/// The time as the MAC table is given it.
#[inline]
pub(crate) fn seconds(now_ms: u64) -> u32 {
    (now_ms / 1000) as u32
}
