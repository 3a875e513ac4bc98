//! A driver's end of a virtqueue, in either layout. It reaches the shared memory through its file.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use rustix::event::{EventfdFlags, eventfd};

use crate::error::{During, Error, Result};

/// Where the parts of a ring are in its share of the memory, which starts with its descriptors.
const DRIVER: u64 = 0x1000;
const DEVICE: u64 = 0x2000;
const TABLES: u64 = 0x3000;
const BUFFERS: u64 = 0x10000;
/// The room for each buffer.
const STRIDE: u64 = 0x1000;

/// A descriptor. In a packed ring, `next` is not used.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs, reason = "virtio names them")]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub flags: u16,
    pub next: u16,
}

#[allow(missing_docs, reason = "virtio names them")]
impl Descriptor {
    pub const NEXT: u16 = 1;
    pub const WRITE: u16 = 2;
    pub const INDIRECT: u16 = 4;
}

/// How a buffer is described.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// By one descriptor.
    Whole,
    /// By three, of which the first ends inside the header.
    Chained,
    /// By the same three, in a table of their own.
    Indirect,
}

/// A buffer that the device has yet to hand back.
#[derive(Debug)]
struct Loan {
    id: u16,
    slots: usize,
    pieces: Vec<Descriptor>,
}

/// One ring. Its descriptors are used in turn, and must come back in order.
#[derive(Debug)]
pub struct Ring {
    /// How further buffers are described.
    pub shape: Shape,
    /// What tells the device of new buffers.
    pub kick: OwnedFd,
    /// What the device signals when it has used some.
    pub call: OwnedFd,
    memory: Arc<File>,
    start: u64,
    is_packed: bool,
    /// Descriptors so far, and buffers so far.
    slots_offered: usize,
    slots_returned: usize,
    buffers_offered: usize,
    loans: VecDeque<Loan>,
}

impl Ring {
    /// How many descriptors it has.
    pub const SIZE: usize = 128;
    /// How much memory it takes, with its buffers.
    pub const FOOTPRINT: u64 = 1 << 20;

    pub(super) fn new(memory: Arc<File>, index: usize, is_packed: bool) -> Result<Self> {
        let notifier = || eventfd(0, EventfdFlags::CLOEXEC).during("make an eventfd");
        Ok(Self {
            shape: Shape::Whole,
            kick: notifier()?,
            call: notifier()?,
            memory,
            start: index as u64 * Self::FOOTPRINT,
            is_packed,
            slots_offered: 0,
            slots_returned: 0,
            buffers_offered: 0,
            loans: VecDeque::new(),
        })
    }

    /// The addresses of its descriptors, of what the device writes, and of what the driver writes.
    pub fn addresses(&self) -> [u64; 3] {
        [0, DEVICE, DRIVER].map(|part| self.start + part)
    }

    /// The address of the room for the buffer with this ID.
    pub fn buffer(&self, id: u16) -> u64 {
        self.start + BUFFERS + STRIDE * u64::from(id)
    }

    /// The index of the next descriptor.
    pub fn head(&self) -> u16 {
        (self.slots_offered % Self::SIZE) as u16
    }

    /// Whether a buffer of any shape can be added.
    pub fn has_room(&self) -> bool {
        self.slots_offered - self.slots_returned + 3 <= Self::SIZE
    }

    /// Adds a buffer that holds `bytes`. `flags` says whether the device is to overwrite them.
    pub fn lend(&mut self, bytes: &[u8], flags: u16) -> Result<()> {
        let cuts: &[usize] = if self.shape == Shape::Whole { &[0] } else { &[0, 5, 30] };
        let first = if self.shape == Shape::Indirect { 0 } else { usize::from(self.head()) };
        let mut pieces = Vec::new();
        for (index, &from) in cuts.iter().enumerate() {
            let to = cuts.get(index + 1).copied();
            let part = &bytes[from..to.unwrap_or(bytes.len())];
            // The gaps catch a device that runs on from one piece into the next.
            let address = self.buffer(self.head()) + (from + 7 * index) as u64;
            self.write(address, part)?;
            let flags = flags | to.map_or(0, |_| Descriptor::NEXT);
            let next = ((first + index + 1) % Self::SIZE) as u16;
            pieces.push(Descriptor { address, len: part.len() as u32, flags, next });
        }
        let chain =
            if self.shape == Shape::Indirect { vec![self.table(&pieces)?] } else { pieces.clone() };
        self.loans.push_back(Loan { id: self.head(), slots: chain.len(), pieces });
        self.offer(&chain)
    }

    /// Writes an indirect table of up to four entries, and returns the descriptor that names it.
    pub fn table(&self, entries: &[Descriptor]) -> Result<Descriptor> {
        let address = self.start + TABLES + 64 * u64::from(self.head());
        let bytes: Vec<_> = entries.iter().flat_map(|entry| self.encode(entry, 0)).collect();
        self.write(address, &bytes)?;
        Ok(Descriptor { address, len: bytes.len() as u32, flags: Descriptor::INDIRECT, next: 0 })
    }

    /// Makes these descriptors available as one buffer, whatever they say.
    pub fn offer(&mut self, chain: &[Descriptor]) -> Result<()> {
        let id = self.head();
        for (index, descriptor) in chain.iter().enumerate().rev() {
            let position = self.slots_offered + index;
            let lap = match (self.is_packed, wrap_counter(position)) {
                (false, _) => 0,
                (true, true) => 1 << 7,
                (true, false) => 1 << 15,
            };
            let bytes =
                self.encode(&Descriptor { flags: descriptor.flags | lap, ..*descriptor }, id);
            self.write(self.slot(position), &bytes[..14])?;
            self.write(self.slot(position) + 14, &bytes[14..])?;
        }
        self.slots_offered += chain.len();
        self.announce(id, 1)
    }

    /// Says in a split ring that `count` more buffers are available, of which the first is `head`.
    pub fn announce(&mut self, head: u16, count: usize) -> Result<()> {
        let entry = 4 + 2 * (self.buffers_offered % Self::SIZE) as u64;
        self.buffers_offered += count;
        if !self.is_packed {
            self.write(self.start + DRIVER + entry, &head.to_le_bytes())?;
            self.write(self.start + DRIVER + 2, &(self.buffers_offered as u16).to_le_bytes())?;
        }
        fence(Ordering::SeqCst);
        if self.wants_kicks()? {
            rustix::io::write(&self.kick, &1u64.to_ne_bytes()).during("kick")?;
        }
        Ok(())
    }

    /// Whether the device asks to be told of new buffers.
    pub fn wants_kicks(&self) -> Result<bool> {
        Ok(self.word(self.start + DEVICE + if self.is_packed { 2 } else { 0 })? & 1 == 0)
    }

    /// Takes back the next buffer if it has been used, and returns what the device wrote in it.
    pub fn reclaim(&mut self) -> Result<Option<Vec<u8>>> {
        let returned = self.buffers_offered - self.loans.len();
        let (is_used, id_at, len_at) = if self.is_packed {
            let slot = self.slot(self.slots_returned);
            let lap = if wrap_counter(self.slots_returned) { 0x8080 } else { 0 };
            (self.word(slot + 14)? & 0x8080 == lap, slot + 12, slot + 8)
        } else {
            let entry = self.start + DEVICE + 4 + 8 * (returned % Self::SIZE) as u64;
            (self.word(self.start + DEVICE + 2)? != returned as u16, entry, entry + 4)
        };
        let Some(loan) = self.loans.pop_front_if(|_| is_used) else { return Ok(None) };
        self.slots_returned += loan.slots;
        let (id, len) = (self.word(id_at)?, usize::from(self.word(len_at)?));
        let mut bytes = Vec::new();
        for piece in &loan.pieces {
            bytes.extend(self.read(piece.address, piece.len as usize)?);
        }
        if id != loan.id || len > bytes.len() {
            return Err(Error::Unexpected(format!("{loan:?} came back as {id}, with {len} bytes")));
        }
        bytes.truncate(len);
        Ok(Some(bytes))
    }

    fn slot(&self, position: usize) -> u64 {
        self.start + 16 * (position % Self::SIZE) as u64
    }

    fn encode(&self, descriptor: &Descriptor, id: u16) -> Vec<u8> {
        let Descriptor { address, len, flags, next } = *descriptor;
        let last = if self.is_packed { [id, flags] } else { [flags, next] }.map(u16::to_le_bytes);
        [&address.to_le_bytes()[..], &len.to_le_bytes(), last.as_flattened()].concat()
    }

    fn word(&self, address: u64) -> Result<u16> {
        self.read(address, 2).map(|bytes| u16::from_le_bytes([bytes[0], bytes[1]]))
    }

    fn read(&self, address: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.memory.read_exact_at(&mut bytes, address).during("read a guest's memory")?;
        Ok(bytes)
    }

    fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.memory.write_all_at(bytes, address).during("write a guest's memory")
    }
}

fn wrap_counter(position: usize) -> bool {
    (position / Ring::SIZE).is_multiple_of(2)
}
