//! The buffers that have been gathered from a ring: checked, translated, and out of the guest's reach.

use std::ops::Range;

use super::{DESCRIPTOR_LEN, INDIRECT, NEXT, WRITE};
use crate::vhost::fault::Flaw;
use crate::vhost::mapping::{Span, Window};
use crate::vhost::memory::{Memory, Region};

/// The most descriptors of one buffer, and the most buffers of one frame.
pub const MAX_CHAIN: usize = 1024;
/// A batch takes no more chains once it has this many pieces, which bounds a worker's turn.
const MAX_PIECES: usize = 4096;

/// What one descriptor says, in either layout.
#[derive(Clone, Copy)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub flags: u16,
}

/// One chain of descriptors.
#[derive(Clone)]
pub struct Buffer {
    /// Its first piece, which is usually all of it.
    pub first: Span,
    /// The length of all its pieces.
    pub len: usize,
    /// Its further pieces, in the batch.
    rest: Range<u32>,
    /// How many bytes the device has put in it.
    pub written: u32,
    pub(super) id: u16,
    /// How many places it takes in a packed ring.
    pub(super) slots: u16,
    /// Its frame goes on in the next buffer.
    pub is_continued: bool,
}

/// Buffers in the order of their ring.
pub struct Batch {
    pub buffers: Vec<Buffer>,
    pieces: Vec<Span>,
    /// The region of the last address, which most likely holds the next.
    recent: Region,
    /// The [`WRITE`] flag that this ring's descriptors must have.
    direction: u16,
    allows_indirect: bool,
}

impl Batch {
    pub fn new(is_writable: bool, allows_indirect: bool) -> Batch {
        Batch {
            buffers: Vec::with_capacity(vswitch_packet::BATCH),
            pieces: Vec::new(),
            recent: Region::default(),
            direction: if is_writable { WRITE } else { 0 },
            allows_indirect,
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.buffers.clear();
        self.pieces.clear();
    }

    /// Adds a buffer of one ordinary descriptor. Any other is left for [`Batch::chain`].
    #[inline]
    pub(super) fn add_simple(&mut self, id: u16, descriptor: Descriptor) -> bool {
        let len = descriptor.len as usize;
        match self.recent.locate(descriptor.address, len) {
            Some(first) if descriptor.flags & (NEXT | WRITE | INDIRECT) == self.direction => {
                let (rest, written, slots, is_continued) = (0..0, 0, 1, false);
                self.buffers.push(Buffer { first, len, rest, written, id, slots, is_continued });
                true
            }
            _ => false,
        }
    }

    /// Begins a buffer of any shape, unless the batch has no room.
    pub(super) fn chain<'a>(&'a mut self, memory: &'a Memory) -> Option<Chain<'a>> {
        let start = self.pieces.len();
        (start < MAX_PIECES).then_some(Chain { batch: self, memory, start })
    }

    /// Calls `each` with the offset and the place in `0..len` of each run of the `len` bytes that
    /// follow the first `skip` of `buffer`.
    #[inline]
    pub fn runs(
        &self,
        buffer: &Buffer,
        mut skip: usize,
        len: usize,
        mut each: impl FnMut(usize, Range<usize>),
    ) {
        let rest = &self.pieces[buffer.rest.start as usize..buffer.rest.end as usize];
        let mut done = 0;
        for piece in std::iter::once(&buffer.first).chain(rest) {
            let skipped = skip.min(piece.len);
            let run = (piece.len - skipped).min(len - done);
            if run != 0 {
                each(piece.at + skipped, done..done + run);
            }
            (skip, done) = (skip - skipped, done + run);
            if done == len {
                break;
            }
        }
    }
}

/// A buffer that is being gathered.
pub(super) struct Chain<'a> {
    batch: &'a mut Batch,
    memory: &'a Memory,
    start: usize,
}

impl Chain<'_> {
    /// Adds the bytes that `descriptor` names. They may lie in several adjacent regions.
    pub fn add(&mut self, descriptor: Descriptor) -> Result<(), Flaw> {
        if descriptor.flags & INDIRECT != 0 {
            return Err(Flaw::Indirect);
        }
        if descriptor.flags & WRITE != self.batch.direction {
            return Err(Flaw::Direction);
        }
        let outside = Flaw::Address { address: descriptor.address, len: descriptor.len };
        let (mut address, mut left) = (descriptor.address, descriptor.len as usize);
        loop {
            if self.batch.pieces.len() - self.start == MAX_CHAIN {
                return Err(Flaw::Endless);
            }
            self.batch.recent = self.memory.region_of(address).ok_or(outside)?;
            let piece = self.batch.recent.clip(address, left);
            self.batch.pieces.push(piece);
            (address, left) = (address + piece.len as u64, left - piece.len);
            if left == 0 {
                return Ok(());
            }
        }
    }

    /// How many descriptors the indirect table has that `table` names.
    pub fn table_len(&self, table: Descriptor) -> Result<usize, Flaw> {
        let len = table.len as usize;
        let is_sound = self.batch.allows_indirect
            && table.flags & NEXT == 0
            && len != 0
            && len.is_multiple_of(DESCRIPTOR_LEN);
        is_sound.then_some(len / DESCRIPTOR_LEN).ok_or(Flaw::Indirect)
    }

    /// The two words of a descriptor in an indirect table.
    pub fn entry(
        &self,
        window: Window<'_>,
        table: Descriptor,
        index: usize,
    ) -> Result<[u64; 2], Flaw> {
        let address = table.address.checked_add((index * DESCRIPTOR_LEN) as u64);
        let span = address.and_then(|it| self.memory.region_of(it)?.locate(it, DESCRIPTOR_LEN));
        let span = span.ok_or(Flaw::Address { address: table.address, len: table.len })?;
        let both = u128::from_le_bytes(window.array(span.at));
        Ok([both as u64, (both >> 64) as u64])
    }

    /// The [`WRITE`] flag that its descriptors must have.
    pub fn direction(&self) -> u16 {
        self.batch.direction
    }

    /// Adds the buffer to its batch.
    pub fn finish(self, id: u16, slots: u16) {
        let pieces = &self.batch.pieces[self.start..];
        let Some(&first) = pieces.first() else { return };
        let len = pieces.iter().map(|piece| piece.len).sum();
        let rest = self.start as u32 + 1..self.batch.pieces.len() as u32;
        let (written, is_continued) = (0, false);
        self.batch.buffers.push(Buffer { first, len, rest, written, id, slots, is_continued });
    }
}
