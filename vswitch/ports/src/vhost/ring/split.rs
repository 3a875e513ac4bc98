//! The split layout: a table of descriptors, a ring of available heads, and a ring of used ones.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, fence};

use super::batch::{Batch, Buffer, Chain, Descriptor};
use super::{Addresses, DESCRIPTOR_LEN, INDIRECT, NEXT};
use crate::vhost::fault::Flaw;
use crate::vhost::mapping::{Span, Window};
use crate::vhost::memory::Memory;

/// The 16-bit words that open both rings. With event indices, one more closes each.
const FLAGS: usize = 0;
const INDEX: usize = 1;
const ENTRIES: usize = 2;
/// The flag by which either side asks not to be notified.
const QUIET: u16 = 1;

pub struct Split {
    table: Span,
    available: Span,
    used: Span,
    size: u16,
    has_events: bool,
    /// The index of the next buffer to be used.
    next: u16,
    /// The available index when it was last read.
    known: u16,
}

#[inline]
fn load(word: &AtomicU16) -> u16 {
    u16::from_le(word.load(Relaxed))
}

/// A descriptor, and the index of the next in its chain.
#[inline]
fn decode([address, rest]: [u64; 2]) -> (Descriptor, u16) {
    (Descriptor { address, len: rest as u32, flags: (rest >> 32) as u16 }, (rest >> 48) as u16)
}

#[inline]
fn fetch(table: &[[AtomicU64; 2]], index: u16) -> Result<(Descriptor, u16), Flaw> {
    let [address, rest] = table.get(usize::from(index)).ok_or(Flaw::Index(index))?;
    Ok(decode([u64::from_le(address.load(Relaxed)), u64::from_le(rest.load(Relaxed))]))
}

impl Split {
    /// The front end's idea of the position is stale after a crash, and the used index never is.
    pub fn resume(
        memory: &Memory,
        window: Window<'_>,
        size: u16,
        at: Addresses,
        has_events: bool,
    ) -> Result<Split, Flaw> {
        if !size.is_power_of_two() {
            return Err(Flaw::Size(size));
        }
        let (count, fixed) = (usize::from(size), 2 * (ENTRIES + usize::from(has_events)));
        let table = memory.ring_part(at.descriptors, DESCRIPTOR_LEN * count, DESCRIPTOR_LEN)?;
        let available = memory.ring_part(at.driver, fixed + 2 * count, 2)?;
        let used = memory.ring_part(at.device, fixed + 8 * count, 4)?;
        let next = load(&window.words(used)[INDEX]);
        Ok(Split { table, available, used, size, has_events, next, known: next })
    }

    #[inline]
    pub fn gather(
        &mut self,
        memory: &Memory,
        window: Window<'_>,
        count: usize,
        batch: &mut Batch,
    ) -> Result<(), Flaw> {
        let available = window.words::<AtomicU16>(self.available);
        let start = self.next.wrapping_add(batch.buffers.len() as u16);
        // The index is in a cache line that the driver keeps writing, so it is read only at need.
        if usize::from(self.known.wrapping_sub(start)) < count {
            self.known = u16::from_le(available[INDEX].load(Acquire));
            let waiting = self.known.wrapping_sub(self.next);
            if waiting > self.size || usize::from(waiting) < batch.buffers.len() {
                return Err(Flaw::Overrun(waiting));
            }
        }
        let count = count.min(self.known.wrapping_sub(start).into());
        let (heads, mask) = (&available[ENTRIES..], usize::from(self.size) - 1);
        let head = |step: usize| load(&heads[(usize::from(start) + step) & mask]);
        // Neighbours in the ring are mostly neighbours in the table, four to a cache line.
        for step in (0..count).step_by(4) {
            window.prefetch::<false>(self.table.at + DESCRIPTOR_LEN * usize::from(head(step)));
        }
        let table = window.words(self.table).as_chunks().0;
        for id in (0..count).map(head) {
            let (descriptor, next) = fetch(table, id)?;
            if !batch.add_simple(id, descriptor) {
                let Some(mut chain) = batch.chain(memory) else { break };
                follow(&mut chain, window, table, descriptor, next)?;
                chain.finish(id, 1);
            }
        }
        Ok(())
    }

    #[inline]
    pub fn publish(&mut self, window: Window<'_>, buffers: &[Buffer]) -> bool {
        let count = usize::from(self.size);
        let entries = Span { at: self.used.at + 2 * ENTRIES, len: 8 * count };
        let entries = window.words::<AtomicU32>(entries).as_chunks::<2>().0;
        for (index, buffer) in (usize::from(self.next)..).zip(buffers) {
            let [id, len] = &entries[index & (count - 1)];
            let new = (u32::from(buffer.id).to_le(), buffer.written.to_le());
            // An entry often repeats that of the last lap. Left alone, it stays in both caches.
            if (id.load(Relaxed), len.load(Relaxed)) != new {
                id.store(new.0, Relaxed);
                len.store(new.1, Relaxed);
            }
        }
        let before = self.next;
        self.next = before.wrapping_add(buffers.len() as u16);
        window.words::<AtomicU16>(self.used)[INDEX].store(self.next.to_le(), Release);

        // Either the driver sees the new index, or this sees its wish to be called.
        fence(SeqCst);
        let available = window.words(self.available);
        if self.has_events {
            usize::from(load(&available[ENTRIES + count]).wrapping_sub(before)) < buffers.len()
        } else {
            load(&available[FLAGS]) & QUIET == 0
        }
    }

    pub fn ask_for_kicks(&self, window: Window<'_>, wanted: bool) {
        let used = window.words::<AtomicU16>(self.used);
        if self.has_events {
            // An index that has just been passed comes round only after 65,535 more buffers.
            let event = self.next.wrapping_sub(u16::from(!wanted));
            used[ENTRIES + 4 * usize::from(self.size)].store(event.to_le(), Relaxed);
        } else {
            used[FLAGS].store(if wanted { 0 } else { QUIET.to_le() }, Relaxed);
        }
    }

    pub fn is_empty(&self, window: Window<'_>) -> bool {
        load(&window.words(self.available)[INDEX]) == self.next
    }

    pub fn base(&self) -> u32 {
        self.next.into()
    }
}

/// Adds a chain, which may end in an indirect table. A loop runs into the limit of its length.
#[inline(never)]
fn follow(
    chain: &mut Chain<'_>,
    window: Window<'_>,
    table: &[[AtomicU64; 2]],
    mut descriptor: Descriptor,
    mut next: u16,
) -> Result<(), Flaw> {
    while descriptor.flags & INDIRECT == 0 {
        chain.add(descriptor)?;
        if descriptor.flags & NEXT == 0 {
            return Ok(());
        }
        (descriptor, next) = fetch(table, next)?;
    }
    let (len, mut index) = (chain.table_len(descriptor)?, 0);
    while usize::from(index) < len {
        let (entry, next) = decode(chain.entry(window, descriptor, index.into())?);
        chain.add(entry)?;
        if entry.flags & NEXT == 0 {
            return Ok(());
        }
        index = next;
    }
    Err(Flaw::Index(index))
}
