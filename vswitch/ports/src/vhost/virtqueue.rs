//! Frames into and out of one running ring.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use vswitch_packet::{
    BATCH, Checksum, DropCounts, DropReason, Frame, MAX_FRAME, Pool, next_batch, vnet,
};

use super::fault::Flaw;
use super::features::Features;
use super::mapping::Window;
use super::memory::Memory;
use super::notify::Caller;
use super::ring::{Batch, Buffer, MAX_CHAIN, Ring};

/// The virtio-net header with its count of buffers.
const HEADER_LEN: usize = vnet::LEN + 2;
/// In its first byte, and its second.
const DATA_VALID: u8 = 2;
const GSO_ECN: u8 = 0x80;
/// How much of a frame is fetched ahead. The processor sees the pattern of a longer copy itself.
const PREFETCH: usize = 128;

/// How a driver and the device notify each other.
#[derive(Clone)]
pub struct Signals {
    pub caller: &'static Caller,
    /// Absent if the driver polls.
    pub call: Option<Arc<OwnedFd>>,
    /// False if the device must poll.
    pub kicks: bool,
}

impl Signals {
    fn call(&self) {
        if let Some(call) = &self.call {
            // It was found to be an eventfd when the ring started.
            let _ = self.caller.call(call);
        }
    }
}

/// A ring in use.
pub struct Virtqueue {
    memory: Arc<Memory>,
    signals: Signals,
    state: State,
}

/// What changes during a visit to the memory.
struct State {
    ring: Ring,
    batch: Batch,
    features: Features,
    wants_kicks: bool,
    /// How many frames to take from the guest at once.
    batch_len: usize,
}

impl Virtqueue {
    /// `is_writable` says that the guest receives by it.
    pub fn new(
        memory: Arc<Memory>,
        ring: Ring,
        features: Features,
        is_writable: bool,
        signals: Signals,
    ) -> Virtqueue {
        let batch = Batch::new(is_writable, features.has(Features::INDIRECT));
        let state = State { ring, batch, features, wants_kicks: false, batch_len: BATCH };
        Virtqueue { memory, signals, state }
    }

    /// The ring's position, as the protocol writes it.
    pub fn base(&self) -> u32 {
        self.state.ring.base()
    }

    /// Adds a batch of the guest's frames to `frames`, or none if the ring has a flaw.
    #[inline]
    pub fn receive(
        &mut self,
        frames: &mut Vec<Frame>,
        pool: &mut Pool,
        drops: &mut DropCounts,
    ) -> Result<(), Flaw> {
        let (Virtqueue { memory, signals, state }, before) = (self, frames.len());
        match memory.mapping.visit(|window| state.receive(memory, window, frames, pool, drops)) {
            Ok(true) => signals.call(),
            Ok(false) => {}
            Err(flaw) => {
                frames.drain(before..).for_each(|frame| pool.give(frame));
                return Err(flaw);
            }
        }
        Ok(())
    }

    /// Asks for kicks until the next [`Virtqueue::receive`], and says whether it is safe to sleep.
    pub fn rest(&mut self) -> Result<bool, Flaw> {
        let State { ring, wants_kicks, .. } = &mut self.state;
        if !self.signals.kicks {
            return Ok(false);
        }
        *wants_kicks = true;
        self.memory.mapping.visit(|window| {
            ring.ask_for_kicks(window, true);
            // Either the driver sees the wish, or this sees its buffer.
            fence(Ordering::SeqCst);
            Ok(ring.is_empty(window))
        })
    }

    /// Gives the guest `frames` in order. Those that it cannot take stay, for the reason returned.
    #[inline]
    pub fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        pool: &mut Pool,
    ) -> Result<Result<(), DropReason>, Flaw> {
        let Virtqueue { memory, signals, state } = self;
        let mut progress = Progress { sent: 0, tried: 0, is_full: false };
        let outcome = memory.mapping.visit(|window| {
            let mut wants_call = false;
            while progress.tried < frames.len() && !progress.is_full {
                wants_call |= state.send(memory, window, frames, &mut progress)?;
            }
            Ok(wants_call)
        });
        if outcome? {
            signals.call();
        }
        if progress.sent == frames.len() {
            pool.give_all(frames);
            return Ok(Ok(()));
        }
        frames.drain(..progress.sent).for_each(|frame| pool.give(frame));
        Ok(Err(if progress.is_full { DropReason::GuestQueueFull } else { DropReason::TooBig }))
    }
}

/// How far a list of frames has got. Those that were sent are moved to its front.
struct Progress {
    sent: usize,
    tried: usize,
    is_full: bool,
}

/// What became of a frame that does not fit the first piece of a buffer.
enum Spread {
    /// It took this many buffers.
    Over(usize),
    TooBig,
    NoRoom,
}

impl State {
    /// Says whether the driver is to be called.
    #[inline]
    fn receive(
        &mut self,
        memory: &Memory,
        window: Window<'_>,
        frames: &mut Vec<Frame>,
        pool: &mut Pool,
        drops: &mut DropCounts,
    ) -> Result<bool, Flaw> {
        if std::mem::take(&mut self.wants_kicks) {
            self.ring.ask_for_kicks(window, false);
        }
        self.batch.clear();
        self.ring.gather(memory, window, self.batch_len, &mut self.batch)?;
        let bytes = self.batch.buffers.iter().map(|buffer| buffer.len.min(MAX_FRAME)).sum();
        self.batch_len = next_batch(self.batch.buffers.len(), bytes);
        // Without offloads the header says nothing, and it often has a cache line to itself.
        let (skip, has_offloads) =
            (self.features.header_len(), self.features.has(Features::CHECKSUM));
        for Buffer { first, .. } in &self.batch.buffers {
            if has_offloads {
                window.prefetch::<false>(first.at);
            }
            window.prefetch::<false>(first.at + skip);
            window.prefetch::<false>(first.at + first.len.clamp(1, skip + PREFETCH) - 1);
        }
        for buffer in &self.batch.buffers {
            let len = buffer.len.wrapping_sub(skip);
            if len > MAX_FRAME {
                let is_short = buffer.len < skip;
                drops.add(
                    if is_short { DropReason::TruncatedEthernet } else { DropReason::TooBig },
                    1,
                );
                continue;
            }
            let mut frame = pool.take(len);
            frame.resize(len);
            if buffer.first.len == buffer.len {
                window.read(buffer.first.at + skip, &mut frame);
            } else {
                self.read_pieces(window, buffer, skip, &mut frame);
            }
            if has_offloads && let Err(reason) = self.read_offload(window, buffer, &mut frame) {
                drops.add(reason, 1);
                pool.give(frame);
                continue;
            }
            frames.push(frame);
        }
        Ok(self.ring.publish(window, &self.batch.buffers))
    }

    #[inline(never)]
    fn read_pieces(&self, window: Window<'_>, buffer: &Buffer, skip: usize, to: &mut [u8]) {
        self.batch.runs(buffer, skip, to.len(), |at, run| window.read(at, &mut to[run]));
    }

    #[inline]
    fn read_offload(
        &self,
        window: Window<'_>,
        buffer: &Buffer,
        frame: &mut Frame,
    ) -> Result<(), DropReason> {
        let mut header = [0; vnet::LEN];
        if buffer.first.len >= vnet::LEN {
            header = window.array(buffer.first.at);
        } else {
            self.read_pieces(window, buffer, 0, &mut header);
        }
        // Only a device may vouch for a checksum.
        header[0] &= !DATA_VALID;
        if header[..2] == [0, 0] { Ok(()) } else { vnet::apply(&header, frame) }
    }

    /// Tries up to a batch of frames, and says whether the driver is to be called.
    #[inline]
    fn send(
        &mut self,
        memory: &Memory,
        window: Window<'_>,
        frames: &mut [Frame],
        progress: &mut Progress,
    ) -> Result<bool, Flaw> {
        let (start, end) = (progress.tried, frames.len().min(progress.tried + BATCH));
        self.batch.clear();
        self.ring.gather(memory, window, end - start, &mut self.batch)?;
        let skip = self.features.header_len();
        for (Buffer { first, .. }, frame) in self.batch.buffers.iter().zip(&frames[start..]) {
            window.prefetch::<false>(first.at);
            window.prefetch::<true>(first.at + skip);
            window.prefetch::<true>(first.at + skip + frame.len().min(PREFETCH) - 1);
        }
        let (mut used, mut sent) = (0, progress.sent);
        for index in start..end {
            let frame = &frames[index];
            let (header, len) = (self.header(frame), skip + frame.len());
            match self.batch.buffers.get_mut(used) {
                Some(buffer) if len <= buffer.first.len && skip == HEADER_LEN => {
                    // A header that is left alone stays in the guest's cache too.
                    if window.array(buffer.first.at) != header {
                        window.write(buffer.first.at, &header);
                    }
                    window.write(buffer.first.at + HEADER_LEN, frame);
                    buffer.written = len as u32;
                    used += 1;
                }
                _ => match self.spread(memory, window, used, header, frame)? {
                    Spread::Over(count) => used += count,
                    Spread::TooBig => continue,
                    Spread::NoRoom => {
                        progress.is_full = true;
                        break;
                    }
                },
            }
            if sent != index {
                frames.swap(sent, index);
            }
            sent += 1;
        }
        (progress.sent, progress.tried) = (sent, end);
        Ok(self.ring.publish(window, &self.batch.buffers[..used]))
    }

    /// The header of a frame in one buffer.
    #[inline]
    fn header(&self, frame: &Frame) -> [u8; HEADER_LEN] {
        let mut header = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0];
        match frame.offload.checksum {
            Checksum::Valid if self.features.has(Features::GUEST_CHECKSUM) => {
                header[0] = DATA_VALID
            }
            Checksum::Unchecked | Checksum::Valid => {}
            Checksum::Pending { .. } => {
                header[..vnet::LEN].copy_from_slice(&vnet::describe(frame));
                if !self.features.has(Features::GUEST_ECN) {
                    header[1] &= !GSO_ECN;
                }
            }
        }
        header
    }

    /// Writes a frame to the pieces of as many buffers, from `first` on, as it needs and may have.
    #[inline(never)]
    fn spread(
        &mut self,
        memory: &Memory,
        window: Window<'_>,
        first: usize,
        mut header: [u8; HEADER_LEN],
        frame: &[u8],
    ) -> Result<Spread, Flaw> {
        let header_len = self.features.header_len();
        let most = if self.features.has(Features::MERGEABLE) { MAX_CHAIN } else { 1 };
        let (mut count, mut room) = (0, 0);
        while room < header_len + frame.len() {
            if count == most {
                return Ok(Spread::TooBig);
            }
            if first + count == self.batch.buffers.len() {
                self.ring.gather(memory, window, BATCH / 4, &mut self.batch)?;
            }
            match self.batch.buffers.get(first + count) {
                None => return Ok(Spread::NoRoom),
                Some(buffer) if buffer.len < header_len => return Err(Flaw::Tiny(buffer.len)),
                Some(buffer) => (count, room) = (count + 1, room + buffer.len),
            }
        }
        header[vnet::LEN..].copy_from_slice(&(count as u16).to_le_bytes());
        let (mut lead, mut rest) = (&header[..header_len], frame);
        for index in first..first + count {
            let buffer = &self.batch.buffers[index];
            let (part, after) = rest.split_at(rest.len().min(buffer.len - lead.len()));
            for (skip, bytes) in [(0, lead), (lead.len(), part)] {
                self.batch.runs(buffer, skip, bytes.len(), |at, run| window.write(at, &bytes[run]));
            }
            let buffer = &mut self.batch.buffers[index];
            buffer.written = (lead.len() + part.len()) as u32;
            buffer.is_continued = !after.is_empty();
            (lead, rest) = (&[], after);
        }
        Ok(Spread::Over(count))
    }
}
