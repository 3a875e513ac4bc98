//! Forwards batches of frames through a bridge.

use std::sync::Arc;

use vswitch_packet::{DropReason, Frame, Layout, Pool};
use vswitch_services::MacTable;

use crate::cache::Cache;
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
        if self.version != bridge.version {
            self.version = bridge.version;
            self.cache.invalidate();
        }
        let mut executor = Executor { bridge, now_secs: seconds(now_ms), pool, outlet: sink };
        let mut key = Key::default();
        for frame in frames.drain(..) {
            let outcome = match Layout::parse(&frame) {
                Ok(layout) => {
                    key.read(in_port, &frame, &layout);
                    let entry = self.entry_for(bridge, &key);
                    executor.run(self.cache.charge(entry, frame.len(), now_ms), frame, layout)
                }
                Err(reason) => {
                    executor.pool.give(frame);
                    Err(reason)
                }
            };
            if let Err(reason) = outcome {
                executor.outlet.dropped(reason);
            }
        }
    }

    #[inline(always)]
    fn entry_for(&mut self, bridge: &Bridge, key: &Key) -> usize {
        let Some(entry) = self.cache.find(key) else { return self.decide(bridge, key) };
        self.hits += 1;
        entry
    }

    #[cold]
    fn decide(&mut self, bridge: &Bridge, key: &Key) -> usize {
        self.misses += 1;
        self.decision.make(bridge, key, &mut ());
        self.cache.insert(key, &mut self.decision)
    }

    /// Brings the rules' counters and times of last use up to date. The work is in proportion to
    /// the entries used since the last flush.
    pub fn flush(&mut self) {
        self.cache.flush();
    }

    /// Flushes, and lets go of the cache's rules and its memory.
    pub fn release(&mut self) {
        self.cache.release();
        self.decision = Decision::default();
    }

    /// The counts since this was made, and the cache's present size.
    pub fn stats(&self) -> CacheStats {
        CacheStats { hits: self.hits, misses: self.misses, entries: self.cache.len() }
    }
}

/// The time as the MAC table is given it.
#[inline]
pub(crate) fn seconds(now_ms: u64) -> u32 {
    (now_ms / 1000) as u32
}
