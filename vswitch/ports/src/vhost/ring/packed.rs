//! The packed layout: one ring of descriptors, which the device overwrites as it uses them.
//!
//! No index in memory tells how far the device has come, and a front end that loses its device
//! cannot know. So the device here sets the used bit of *every* descriptor that it passes, also of
//! those that it may skip. A driver never changes that bit. The place where it differs between
//! neighbours is therefore the device's position, whenever the switch dies.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use super::batch::{Batch, Buffer, Chain, Descriptor};
use super::{Addresses, DESCRIPTOR_LEN, INDIRECT, NEXT, WRITE};
use crate::vhost::fault::Flaw;
use crate::vhost::mapping::{Span, Window};
use crate::vhost::memory::Memory;

const AVAILABLE: u16 = 1 << 7;
const USED: u16 = 1 << 15;
/// Where the flags are in a descriptor's second word, after its length and ID.
const FLAGS_SHIFT: u32 = 48;

/// Wishes for notifications: always, never, or at one position.
const ALWAYS: u32 = 0;
const NEVER: u32 = 1;
const AT_POSITION: u32 = 2;

type Slots = [[AtomicU64; 2]];

/// A slot, and the wrap counter of the lap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Position {
    slot: usize,
    wrap: bool,
}

impl Position {
    fn decode(word: u16) -> Position {
        Position { slot: usize::from(word & 0x7fff), wrap: word >> 15 == 1 }
    }

    #[inline]
    fn step(&mut self, size: usize) {
        self.slot += 1;
        if self.slot == size {
            *self = Position { slot: 0, wrap: !self.wrap };
        }
    }

    /// How many steps lead from here to `other`.
    fn steps_to(self, other: Position, size: usize) -> usize {
        let laps = if self.wrap == other.wrap { 2 } else { 1 };
        (other.slot + laps * size - self.slot) % (2 * size)
    }

    /// Whether a descriptor with these flags is available in this lap.
    #[inline]
    fn offers(self, flags: u16) -> bool {
        flags & (AVAILABLE | USED) == if self.wrap { AVAILABLE } else { USED }
    }
}

pub struct Packed {
    slots: Span,
    driver: Span,
    device: Span,
    /// The next buffer to be used.
    next: Position,
    /// The next buffer to be gathered, while a batch has any.
    ahead: Position,
}

/// A descriptor, and its buffer's ID.
#[inline]
fn decode([address, rest]: [u64; 2]) -> (Descriptor, u16) {
    let flags = (rest >> FLAGS_SHIFT) as u16;
    (Descriptor { address, len: rest as u32, flags }, (rest >> 32) as u16)
}

/// The flags are read first: they are what makes the address valid.
#[inline]
fn fetch([address, rest]: &[AtomicU64; 2]) -> (Descriptor, u16) {
    let rest = u64::from_le(rest.load(Acquire));
    decode([u64::from_le(address.load(Relaxed)), rest])
}

/// Sets a descriptor's used bit, and leaves the rest of it as the driver wrote it.
fn mark([_, rest]: &[AtomicU64; 2], used: bool) {
    let bit = (u64::from(USED) << FLAGS_SHIFT).to_le();
    rest.store(rest.load(Relaxed) & !bit | if used { bit } else { 0 }, Release);
}

impl Packed {
    pub fn resume(
        memory: &Memory,
        window: Window<'_>,
        size: u16,
        at: Addresses,
        base: u16,
    ) -> Result<Packed, Flaw> {
        let len = DESCRIPTOR_LEN * usize::from(size);
        let slots = memory.ring_part(at.descriptors, len, DESCRIPTOR_LEN)?;
        let driver = memory.ring_part(at.driver, 4, 4)?;
        let device = memory.ring_part(at.device, 4, 4)?;
        let next = recover(window.words(slots).as_chunks().0).unwrap_or(Position::decode(base));
        if next.slot >= usize::from(size) {
            return Err(Flaw::Position(next.slot as u16));
        }
        Ok(Packed { slots, driver, device, next, ahead: next })
    }

    #[inline]
    pub fn gather(
        &mut self,
        memory: &Memory,
        window: Window<'_>,
        count: usize,
        batch: &mut Batch,
    ) -> Result<(), Flaw> {
        let slots: &Slots = window.words(self.slots).as_chunks().0;
        let mut at = if batch.buffers.is_empty() { self.next } else { self.ahead };
        for taken in 0..count.min(slots.len().saturating_sub(batch.buffers.len())) {
            let (descriptor, id) = fetch(&slots[at.slot]);
            if !at.offers(descriptor.flags) {
                break;
            }
            // Not before a buffer is seen, or idle polling would take lines from the driver.
            if taken % 4 == 0 {
                window.prefetch::<false>(self.slots.at + DESCRIPTOR_LEN * (at.slot + 8));
            }
            if batch.add_simple(id, descriptor) {
                at.step(slots.len());
            } else {
                let Some(chain) = batch.chain(memory) else { break };
                at = follow(chain, window, slots, at, (descriptor, id))?;
            }
        }
        self.ahead = at;
        Ok(())
    }

    /// The driver takes a frame as soon as it sees its first descriptor, so that is written last.
    #[inline]
    pub fn publish(&mut self, window: Window<'_>, buffers: &[Buffer]) -> bool {
        let slots: &Slots = window.words(self.slots).as_chunks().0;
        let (before, mut at, mut withheld) = (self.next, self.next, None);
        for buffer in buffers {
            let lap = if at.wrap { AVAILABLE | USED } else { 0 };
            let flags = lap | if buffer.written == 0 { 0 } else { WRITE };
            let word = u64::from(flags) << FLAGS_SHIFT
                | u64::from(buffer.id) << 32
                | u64::from(buffer.written);
            let head = &slots[at.slot][1];
            at.step(slots.len());
            for _ in 1..buffer.slots {
                mark(&slots[at.slot], at.wrap);
                at.step(slots.len());
            }
            if buffer.is_continued && withheld.is_none() {
                withheld = Some((head, word));
                continue;
            }
            head.store(word.to_le(), Release);
            if let Some((head, word)) = withheld.take_if(|_| !buffer.is_continued) {
                head.store(word.to_le(), Release);
            }
        }
        self.next = at;

        // Either the driver sees the descriptors, or this sees its wish to be called.
        fence(SeqCst);
        let wish = u32::from_le(window.words::<AtomicU32>(self.driver)[0].load(Relaxed));
        match wish >> 16 & 3 {
            NEVER => false,
            AT_POSITION => {
                let steps_to = |position| before.steps_to(position, slots.len());
                steps_to(Position::decode(wish as u16)) < steps_to(at)
            }
            _ => true,
        }
    }

    pub fn ask_for_kicks(&self, window: Window<'_>, wanted: bool) {
        let wish = if wanted { ALWAYS } else { NEVER } << 16;
        window.words::<AtomicU32>(self.device)[0].store(wish.to_le(), Relaxed);
    }

    pub fn is_empty(&self, window: Window<'_>) -> bool {
        let slots: &Slots = window.words(self.slots).as_chunks().0;
        !self.next.offers(fetch(&slots[self.next.slot]).0.flags)
    }

    /// The available position and the used one, which are the same here.
    pub fn base(&self) -> u32 {
        let position = self.next.slot as u32 | u32::from(self.next.wrap) << 15;
        position << 16 | position
    }
}

/// Adds the chain or indirect table that starts at `at`, and returns the position after it.
#[inline(never)]
fn follow(
    mut chain: Chain<'_>,
    window: Window<'_>,
    slots: &Slots,
    mut at: Position,
    (mut descriptor, mut id): (Descriptor, u16),
) -> Result<Position, Flaw> {
    let mut count = 1;
    at.step(slots.len());
    if descriptor.flags & INDIRECT != 0 {
        for index in 0..chain.table_len(descriptor)? {
            let (mut entry, _) = decode(chain.entry(window, descriptor, index)?);
            // DPDK's driver marks the header of a frame that it sends as writable.
            entry.flags &= chain.direction() | INDIRECT;
            chain.add(entry)?;
        }
    } else {
        chain.add(descriptor)?;
        while descriptor.flags & NEXT != 0 {
            if usize::from(count) == slots.len() {
                return Err(Flaw::Endless);
            }
            (descriptor, id) = fetch(&slots[at.slot]);
            chain.add(descriptor)?;
            at.step(slots.len());
            count += 1;
        }
    }
    chain.finish(id, count);
    Ok(at)
}

/// Finds the device's position from the used bits, unless another kind of device has written them.
fn recover(slots: &Slots) -> Option<Position> {
    let size = slots.len();
    let bits: Vec<bool> = slots.iter().map(|slot| fetch(slot).0.flags & USED != 0).collect();
    let before = |slot: usize| if slot == 0 { !bits[size - 1] } else { bits[slot - 1] };
    let edges: Vec<usize> = (0..size).filter(|&slot| bits[slot] != before(slot)).collect();
    let position = |slot: usize| Position { slot, wrap: !bits[slot] };
    match edges[..] {
        [slot] => Some(position(slot)),
        // The switch died in the middle of a frame, with its first descriptor still withheld. The
        // driver has seen none of it, so the short run of marks after that one is taken back.
        [a, b, c] => {
            let choices = [(a + size - c, [a, b, c]), (b - a, [b, c, a]), (c - b, [c, a, b])];
            let (_, [slot, from, to]) = choices.into_iter().max_by_key(|(gap, _)| *gap)?;
            for marked in (from..).map(|it| it % size).take_while(|&it| it != to) {
                mark(&slots[marked], !bits[marked]);
            }
            Some(position(slot))
        }
        _ => None,
    }
}
