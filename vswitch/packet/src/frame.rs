//! One frame in a buffer that it owns.

use std::fmt;
use std::ops::{Deref, DerefMut};

use crate::{Checksum, Offload};

/// Room before a new frame, for tags and for the headers that devices want.
pub(crate) const HEADROOM: usize = 128;

/// An Ethernet frame without its frame check sequence. It dereferences to its bytes.
///
/// Give it back to a [`Pool`](crate::Pool) when done. Dropping it is safe, and costs an allocation
/// later.
#[derive(Clone)]
pub struct Frame {
    buffer: Box<[u8]>,
    start: u32,
    end: u32,
    /// What remains to be done to it.
    pub offload: Offload,
}

impl Frame {
    /// An empty frame in `buffer`, which is longer than the headroom.
    #[inline]
    pub(crate) fn within(buffer: Box<[u8]>) -> Frame {
        let start = HEADROOM as u32;
        Frame { buffer, start, end: start, offload: Offload::default() }
    }

    /// A frame of `bytes` in `buffer`, which has room for them after the headroom.
    #[inline(always)]
    pub(crate) fn holding(mut buffer: Box<[u8]>, bytes: &[u8]) -> Frame {
        const HALF: usize = 32;
        let (len, room) = (bytes.len(), &mut buffer[HEADROOM..][..bytes.len()]);
        // For the shortest frames, two moves of a fixed size are quicker than a call.
        if (HALF..=2 * HALF).contains(&len) {
            room[..HALF].copy_from_slice(&bytes[..HALF]);
            room[len - HALF..].copy_from_slice(&bytes[len - HALF..]);
        } else {
            copy_long(room, bytes);
        }
        Frame { end: (HEADROOM + len) as u32, ..Frame::within(buffer) }
    }

    #[inline]
    pub(crate) fn into_buffer(self) -> Box<[u8]> {
        self.buffer
    }

    /// A frame with a newly allocated copy of `bytes`. Workers use a pool instead.
    pub fn new(bytes: &[u8]) -> Frame {
        Frame::holding(vec![0; HEADROOM + bytes.len()].into(), bytes)
    }

    /// How many bytes it has.
    #[inline]
    pub fn len(&self) -> usize {
        (self.end - self.start) as usize
    }

    /// Whether it has no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.end == self.start
    }

    /// The memory that this frame holds on to.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.buffer.len()
    }

    /// The room after the frame, for a device to fill. Follow with [`Frame::resize`].
    #[inline]
    pub fn tailroom(&mut self) -> &mut [u8] {
        &mut self.buffer[self.end as usize..]
    }

    /// Moves the frame's end. Bytes gained are whatever the buffer held.
    #[inline]
    pub fn resize(&mut self, len: usize) {
        if self.start as usize + len > self.buffer.len() {
            self.regrow(self.start as usize, len);
        }
        self.end = self.start + len as u32;
    }

    /// Adds `bytes` at the end.
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        let len = self.len();
        self.resize(len + bytes.len());
        self[len..].copy_from_slice(bytes);
    }

    /// Puts `bytes` before the byte at `at`, moving what precedes it into the headroom.
    ///
    /// # Panics
    /// If `at` is past the end.
    #[inline]
    pub fn insert(&mut self, at: usize, bytes: &[u8]) {
        if (self.start as usize) < bytes.len() {
            self.regrow(HEADROOM + bytes.len(), self.len());
        }
        self.start -= bytes.len() as u32;
        self.copy_within(bytes.len()..bytes.len() + at, 0);
        self[at..at + bytes.len()].copy_from_slice(bytes);
        if let Checksum::Pending { start, .. } = &mut self.offload.checksum
            && usize::from(*start) >= at
        {
            *start = start.saturating_add(bytes.len() as u16);
        }
    }

    /// Takes out the `len` bytes at `at`.
    ///
    /// # Panics
    /// If they reach past the end.
    #[inline]
    pub fn remove(&mut self, at: usize, len: usize) {
        self.copy_within(..at, len);
        self.start += len as u32;
        if let Checksum::Pending { start, .. } = &mut self.offload.checksum
            && usize::from(*start) >= at + len
        {
            *start -= len as u16;
        }
    }

    #[cold]
    fn regrow(&mut self, headroom: usize, room: usize) {
        let len = self.len();
        let mut buffer = vec![0; headroom + room].into_boxed_slice();
        buffer[headroom..headroom + len].copy_from_slice(self);
        (self.buffer, self.start, self.end) = (buffer, headroom as u32, (headroom + len) as u32);
    }
}

/// Apart, so that the compiler does not merge the short copies into it.
#[inline(never)]
fn copy_long(to: &mut [u8], from: &[u8]) {
    to.copy_from_slice(from);
}

impl Deref for Frame {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer[self.start as usize..self.end as usize]
    }
}

impl DerefMut for Frame {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start as usize..self.end as usize]
    }
}

impl PartialEq for Frame {
    fn eq(&self, other: &Frame) -> bool {
        self.offload == other.offload && **self == **other
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head = &self[..self.len().min(96)];
        write!(out, "Frame({} bytes, {:?}, {head:02x?})", self.len(), self.offload)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pending_checksum_follows_inserts_and_removals() {
        let mut frame = Frame::new(b"abcdef");
        frame.offload.checksum = Checksum::Pending { start: 4, offset: 0 };
        frame.insert(2, b"XY");
        assert_eq!(&*frame, b"abXYcdef");
        assert_eq!(frame.offload.checksum, Checksum::Pending { start: 6, offset: 0 });
        frame.remove(1, 3);
        assert_eq!(&*frame, b"acdef");
        assert_eq!(frame.offload.checksum, Checksum::Pending { start: 3, offset: 0 });
    }

    #[test]
    fn a_frame_grows_past_its_buffer_at_either_end() {
        let mut frame = Frame::new(b"m");
        frame.insert(0, &[1; 300]);
        frame.append(&[2; 300]);
        assert_eq!(*frame, [&[1; 300][..], b"m", &[2; 300]].concat());
    }
}
