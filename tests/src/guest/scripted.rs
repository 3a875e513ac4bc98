//! A guest's network device and its front end, in the test's own process.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, memfd_create};

use super::front_end::{FrontEnd, request};
use super::ring::{Descriptor, Ring};
use crate::error::{During, Error, Result};
use crate::wait;

/// Virtio's feature bits.
#[allow(missing_docs, reason = "virtio names them")]
pub mod feature {
    pub const CSUM: u64 = 1 << 0;
    pub const GUEST_CSUM: u64 = 1 << 1;
    pub const GUEST_TSO: u64 = 1 << 7 | 1 << 8;
    pub const HOST_TSO: u64 = 1 << 11 | 1 << 12;
    pub const MERGEABLE: u64 = 1 << 15;
    pub const INDIRECT: u64 = 1 << 28;
    pub const PACKED: u64 = 1 << 34;
}

/// Version 1 of virtio, and the protocol's extensions.
const ALWAYS: u64 = 1 << 32 | 1 << 30;
const HEADER_LEN: usize = 12;
const RECEIVE_BUFFER: usize = 1600;
/// Where the front end pretends to have mapped the memory.
const USER_BASE: u64 = 0x7000_0000_0000;

/// A frame that a guest was sent.
#[derive(Debug, PartialEq, Eq)]
pub struct Delivery {
    /// The virtio-net header, without its count of buffers.
    pub header: [u8; 10],
    /// The frame.
    pub bytes: Vec<u8>,
}

/// A guest that moves only when it is called.
#[derive(Debug)]
pub struct Scripted {
    /// All its memory. An address in a descriptor is an offset in this.
    pub memory: Arc<File>,
    /// The receive ring and then the transmit ring of each queue pair.
    pub rings: Vec<Ring>,
    features: u64,
}

impl Scripted {
    /// A guest with empty rings.
    pub fn new(features: u64, pairs: usize) -> Result<Self> {
        let memory = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).during("make memory")?);
        memory.set_len(2 * pairs as u64 * Ring::FOOTPRINT).during("size a guest's memory")?;
        let memory = Arc::new(memory);
        let ring = |index| Ring::new(memory.clone(), index, features & feature::PACKED != 0);
        let rings = (0..2 * pairs).map(ring).collect::<Result<_>>()?;
        Ok(Self { memory, rings, features: features | ALWAYS })
    }

    /// Starts every ring. Like a front end that has lost its device, it claims that all are at 0.
    pub fn attach(&self, front_end: &FrontEnd) -> Result<()> {
        front_end.send(request::SET_FEATURES, &[self.features], &[])?;
        self.share_memory(front_end)?;
        for (index, ring) in self.rings.iter().enumerate() {
            let [descriptors, device, driver] = ring.addresses().map(|it| USER_BASE + it);
            let addresses = [index as u64, descriptors, device, driver, 0];
            front_end.set(request::SET_VRING_NUM, index, Ring::SIZE as u32)?;
            front_end.set(request::SET_VRING_BASE, index, 0)?;
            front_end.send(request::SET_VRING_ADDR, &addresses, &[])?;
            front_end.send(request::SET_VRING_CALL, &[index as u64], &[ring.call.as_fd()])?;
            front_end.send(request::SET_VRING_KICK, &[index as u64], &[ring.kick.as_fd()])?;
            front_end.set(request::SET_VRING_ENABLE, index, 1)?;
        }
        front_end.ask(request::GET_FEATURES, &[]).map(drop)
    }

    /// Shares the memory as three regions, which meet inside a buffer of each direction.
    pub fn share_memory(&self, front_end: &FrontEnd) -> Result<()> {
        let end = self.rings.len() as u64 * Ring::FOOTPRINT;
        let bounds = [0, self.rings[0].buffer(3) + 50, self.rings[1].buffer(3) + 50, end];
        let mut body = vec![3];
        body.extend(
            bounds.windows(2).flat_map(|it| [it[0], it[1] - it[0], USER_BASE + it[0], it[0]]),
        );
        front_end.send(request::SET_MEM_TABLE, &body, &[self.memory.as_fd(); 3])
    }

    /// Fills the receive rings with buffers.
    pub fn refill(&mut self) -> Result<()> {
        for ring in self.rings.iter_mut().step_by(2) {
            while ring.has_room() {
                ring.lend(&[0xee; RECEIVE_BUFFER], Descriptor::WRITE)?;
            }
        }
        Ok(())
    }

    /// Sends a finished frame by the first queue.
    pub fn send(&mut self, frame: &[u8]) -> Result<()> {
        self.send_by(0, [0; 10], frame)
    }

    /// Sends a frame of less than 4,000 bytes with this virtio-net header, once there is room.
    pub fn send_by(&mut self, pair: usize, header: [u8; 10], frame: &[u8]) -> Result<()> {
        let ring = &mut self.rings[2 * pair + 1];
        wait::until("room in a transmit ring", || {
            while ring.reclaim()?.is_some() {}
            Ok(ring.has_room().then_some(()))
        })?;
        ring.lend(&[&header[..], &[0, 0], frame].concat(), 0)
    }

    /// Waits for a frame on any queue, and returns that queue too. Its buffers are not replaced.
    pub fn receive(&mut self) -> Result<(usize, Delivery)> {
        wait::until("a frame for the guest", || {
            let pairs = 0..self.rings.len() / 2;
            let mut taken = pairs.map(|pair| Ok(self.take(pair)?.map(|it| (pair, it))));
            taken.find_map(Result::transpose).transpose()
        })
    }

    fn take(&mut self, pair: usize) -> Result<Option<Delivery>> {
        let ring = &mut self.rings[2 * pair];
        let Some(first) = ring.reclaim()? else { return Ok(None) };
        let broken = || Error::Unexpected("a frame was handed over before it was whole".into());
        let (&[header @ .., low, high], rest) =
            first.split_first_chunk::<HEADER_LEN>().ok_or_else(broken)?;
        let mut bytes = rest.to_vec();
        for _ in 1..u16::from_le_bytes([low, high]) {
            bytes.extend(ring.reclaim()?.ok_or_else(broken)?);
        }
        Ok(Some(Delivery { header, bytes }))
    }
}
