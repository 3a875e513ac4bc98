//! The `null` port.

use vswitch_packet::{DropCounts, DropReason, Egress, Frame, Pool};

use crate::io::{Io, Token};
use crate::{Device, Receiver, Sender, Source};

/// Discards what it is sent, and receives nothing.
pub struct Null;

impl Device for Null {
    fn queues(&self) -> usize {
        0
    }

    fn source(&self, _queue: usize) -> Source {
        Source::Polled(Box::new(Null))
    }

    fn sender(&self, _worker: usize) -> Box<dyn Sender> {
        Box::new(Null)
    }

    fn egress(&self) -> Egress {
        Egress::ANYTHING
    }
}

impl Receiver for Null {
    fn receive(&mut self, _: &mut Vec<Frame>, _: &mut Pool, _: &mut DropCounts) {}

    fn rest(&mut self) -> bool {
        true
    }
}

impl Sender for Null {
    fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        _: Token,
        _: &mut Io,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        pool.give_all(frames);
        Ok(())
    }
}
