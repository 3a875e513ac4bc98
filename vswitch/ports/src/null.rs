//! The `null` port.

use vswitch_packet::Egress;

use crate::{Device, Queue};

/// Discards what it is sent, and receives nothing.
pub struct Null;

impl Device for Null {
    fn queue(&self, _worker: usize) -> Box<dyn Queue> {
        Box::new(Null)
    }

    fn egress(&self) -> Egress {
        Egress::ANYTHING
    }
}

impl Queue for Null {}
