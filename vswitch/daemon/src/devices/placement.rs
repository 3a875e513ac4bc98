//! Deals the devices' receive queues out to workers, and moves them as the load changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use vswitch_workers::balance::{self, Movable, Reader};
use vswitch_workers::{Load, Queue, Report, WorkerInfo};

use super::{Devices, LivePort};

/// After queues come, go or move, the loads mislead until each worker has had a whole period since.
const SETTLING_MS: u64 = 2100;

/// A queue, and who reads it.
pub struct Placed {
    pub queue: Arc<Queue>,
    pub port: String,
    pub worker: usize,
    pub is_pinned: bool,
    pub moves: u64,
    /// The NUMA node of its device.
    node: Option<usize>,
}

impl Placed {
    /// Its frames in a period of its worker, and the share of that which they took.
    pub fn part_in(&self, load: &Load) -> (u64, f64) {
        let Queue { port, number, .. } = *self.queue;
        let own = load.queues.iter().find(|it| (it.port, it.number) == (port, number));
        own.map_or((0, 0.0), |own| (own.frames, load.share(own.busy)))
    }

    fn give_to(&mut self, worker: usize) {
        self.moves += u64::from(self.worker != worker);
        self.worker = worker;
    }
}

pub struct Placement {
    workers: Vec<WorkerInfo>,
    /// By port index and queue number.
    queues: BTreeMap<(u32, usize), Placed>,
    table: Arc<Vec<(Arc<Queue>, usize)>>,
    settled_ms: u64,
}

fn numa_node(port: &LivePort) -> Option<usize> {
    port.config.kind.is_wire().then_some(())?;
    let path = format!("/sys/class/net/{}/device/numa_node", port.name);
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}

impl Placement {
    pub fn new(workers: &[WorkerInfo]) -> Placement {
        let (queues, table) = Default::default();
        Placement { workers: workers.to_vec(), queues, table, settled_ms: 0 }
    }

    /// The queues as workers see them.
    pub fn table(&self) -> Arc<Vec<(Arc<Queue>, usize)>> {
        self.table.clone()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Placed> {
        self.queues.values()
    }

    fn worker_on(&self, core: usize) -> Option<usize> {
        self.workers.iter().position(|worker| worker.core == Some(core))
    }

    /// Catches up with the queues that devices have, and with their pins. Other queues stay put.
    pub fn follow(&mut self, devices: &Devices, now_ms: u64) {
        let mut before = std::mem::take(&mut self.queues);
        let open = || devices.iter().filter_map(|port| Some((port, port.device()?)));
        let mut unplaced = Vec::new();
        for (port, device) in open() {
            for number in 0..device.queues() {
                let key = (port.config.slot, number);
                let pin = port.config.pins.0.get(&number).and_then(|&core| self.worker_on(core));
                let known = before.remove(&key).filter(|it| Arc::ptr_eq(&it.queue.device, &device));
                let mut placed = known.unwrap_or_else(|| {
                    unplaced.extend(pin.is_none().then_some(key));
                    let queue = Arc::new(Queue { port: key.0, device: device.clone(), number });
                    let (worker, node) = (pin.unwrap_or(usize::MAX), numa_node(port));
                    let port = port.name.clone();
                    Placed { queue, port, worker, is_pinned: false, moves: 0, node }
                });
                placed.is_pinned = pin.is_some();
                placed.give_to(pin.unwrap_or(placed.worker));
                self.queues.insert(key, placed);
            }
        }
        self.place(&unplaced);
        self.renew_table(now_ms);
    }

    /// Finds workers for new queues, of which those of one port come together.
    fn place(&mut self, unplaced: &[(u32, usize)]) {
        let mut readers = self.readers();
        for siblings in unplaced.chunk_by(|a, b| a.0 == b.0) {
            let port = siblings[0].0;
            for (index, reader) in readers.iter_mut().enumerate() {
                let own = self.queues.range((port, 0)..(port + 1, 0));
                reader.siblings = own.filter(|(_, placed)| placed.worker == index).count();
            }
            for key in siblings {
                let Some(placed) = self.queues.get_mut(key) else { continue };
                placed.worker = balance::place(&readers, placed.node);
                readers[placed.worker].queues += 1;
                readers[placed.worker].siblings += 1;
            }
        }
    }

    fn readers(&self) -> Vec<Reader> {
        let reader = |(index, worker): (usize, &WorkerInfo)| Reader {
            node: worker.node,
            queues: self.iter().filter(|placed| placed.worker == index).count(),
            ..Reader::default()
        };
        self.workers.iter().enumerate().map(reader).collect()
    }

    fn renew_table(&mut self, now_ms: u64) {
        let old = self.table.iter().map(|(queue, worker)| (Arc::as_ptr(queue), *worker));
        if !old.eq(self.iter().map(|it| (Arc::as_ptr(&it.queue), it.worker))) {
            self.table = Arc::new(self.iter().map(|it| (it.queue.clone(), it.worker)).collect());
            self.settled_ms = now_ms + SETTLING_MS;
        }
    }

    /// Moves one queue if that relieves a worker, and says whether it did.
    pub fn balance(&mut self, reports: impl FnOnce() -> Vec<Report>, now_ms: u64) -> bool {
        if now_ms < self.settled_ms {
            return false;
        }
        let (reports, mut readers) = (reports(), self.readers());
        if reports.len() != readers.len() {
            return false;
        }
        for (reader, Report { load, .. }) in readers.iter_mut().zip(&reports) {
            reader.busy = load.share(load.busy);
        }
        let mut free: Vec<_> = self.queues.values_mut().filter(|it| !it.is_pinned).collect();
        let movable = |placed: &&mut Placed| Movable {
            worker: placed.worker,
            node: placed.node,
            busy: placed.part_in(&reports[placed.worker].load).1,
        };
        let movables: Vec<_> = free.iter().map(movable).collect();
        let Some((index, worker)) = balance::relieve(&readers, &movables) else { return false };
        let placed = &mut free[index];
        tracing::info!("queue {} of {} moves to worker {worker}", placed.queue.number, placed.port);
        placed.give_to(worker);
        self.renew_table(now_ms);
        true
    }
}
