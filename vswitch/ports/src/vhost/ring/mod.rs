//! Virtqueues, in the split and the packed layout (virtio 1.3, sections 2.7 and 2.8).
//!
//! A batch goes in three stages: gather its buffers, copy, and publish them as used. A descriptor
//! is read once, when it is gathered. Buffers are used in order and within one call, so the ring
//! itself always shows how far the device has come, and a restarted switch needs no other record.

mod batch;
mod packed;
mod split;

pub use self::batch::{Batch, Buffer, MAX_CHAIN};
use self::packed::Packed;
use self::split::Split;
use super::fault::Flaw;
use super::features::Features;
use super::mapping::Window;
use super::memory::Memory;

const DESCRIPTOR_LEN: usize = 16;
const NEXT: u16 = 1;
const WRITE: u16 = 2;
const INDIRECT: u16 = 4;

/// Where a ring is, as the front end tells it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Addresses {
    /// The table of descriptors.
    pub descriptors: u64,
    /// What the driver writes: the available ring, or its wishes for calls.
    pub driver: u64,
    /// What the device writes: the used ring, or its wishes for kicks.
    pub device: u64,
}

/// The device's end of a ring.
pub enum Ring {
    Split(Split),
    Packed(Packed),
}

macro_rules! either {
    ($ring:expr, $it:ident => $call:expr) => {
        match $ring {
            Ring::Split($it) => $call,
            Ring::Packed($it) => $call,
        }
    };
}

impl Ring {
    /// Takes up a ring where its last device left it, with kicks turned off. `base` is where the
    /// front end believes that to be.
    pub fn resume(
        memory: &Memory,
        features: Features,
        size: u16,
        addresses: Addresses,
        base: u16,
    ) -> Result<Ring, Flaw> {
        memory.mapping.visit(|window| {
            let ring = if features.has(Features::PACKED) {
                Ring::Packed(Packed::resume(memory, window, size, addresses, base)?)
            } else {
                let has_events = features.has(Features::EVENT_INDEX);
                Ring::Split(Split::resume(memory, window, size, addresses, has_events)?)
            };
            ring.ask_for_kicks(window, false);
            Ok(ring)
        })
    }

    /// Adds to `batch` up to `count` of the buffers that follow those in it.
    #[inline]
    pub fn gather(
        &mut self,
        memory: &Memory,
        window: Window<'_>,
        count: usize,
        batch: &mut Batch,
    ) -> Result<(), Flaw> {
        either!(self, it => it.gather(memory, window, count, batch))
    }

    /// Hands back the first buffers of a batch, and says whether the driver wants to be called.
    #[inline]
    pub fn publish(&mut self, window: Window<'_>, buffers: &[Buffer]) -> bool {
        !buffers.is_empty() && either!(self, it => it.publish(window, buffers))
    }

    /// Tells the driver whether to kick when it adds a buffer.
    pub fn ask_for_kicks(&self, window: Window<'_>, wanted: bool) {
        either!(self, it => it.ask_for_kicks(window, wanted))
    }

    /// Whether no buffer is available.
    pub fn is_empty(&self, window: Window<'_>) -> bool {
        either!(self, it => it.is_empty(window))
    }

    /// The position, as the protocol writes it.
    pub fn base(&self) -> u32 {
        either!(self, it => it.base())
    }
}
