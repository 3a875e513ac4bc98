//! A worker's reading of one of a guest's transmit queues.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use vswitch_packet::{DropCounts, Frame, Pool};

use super::shared::Shared;
use super::virtqueue::Virtqueue;
use crate::Receiver;

pub struct FromGuest {
    pub shared: Arc<Shared>,
    pub pair: usize,
}

impl FromGuest {
    fn ring(&self) -> usize {
        2 * self.pair + 1
    }
}

impl Receiver for FromGuest {
    fn receive(&mut self, batch: &mut Vec<Frame>, pool: &mut Pool, drops: &mut DropCounts) {
        self.shared.with_ring(self.ring(), |queue| queue.receive(batch, pool, drops));
    }

    /// A ring that starts later sets off the alarm.
    fn rest(&mut self) -> bool {
        self.shared.alarms.get(self.pair).inspect(|alarm| alarm.silence());
        self.shared.with_ring(self.ring(), Virtqueue::rest).unwrap_or(true)
    }

    fn alarm(&self) -> Option<Arc<OwnedFd>> {
        self.shared.alarms.get(self.pair).map(|alarm| alarm.0.clone())
    }
}
