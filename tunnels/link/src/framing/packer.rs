//! The sending side: a queue of frames, cut into datagrams only when they can be sent.

use std::collections::VecDeque;

use bytes::BytesMut;
use vswitch_packet::{BATCH, Checksum, DropReason, Pool, Segmenter, vnet};

use super::Parcel;
use super::record::{Head, MAX_HEADERS, Piece, Record};

/// The most buffer memory that one link's queue holds: two batches of super-frames.
const MAX_QUEUED: usize = 9 << 20;
/// The head rides in a super-frame's first piece, its last, and each whose number this divides.
const HEAD_PERIOD: u32 = 8;

struct Queued {
    parcel: Parcel,
    header_len: usize,
}

/// Turns parcels into datagrams.
#[derive(Default)]
pub struct Packer {
    queue: VecDeque<Queued>,
    footprint: usize,
    /// Of the frame at the front: its number, and the body bytes and the pieces already packed.
    id: u32,
    offset: usize,
    pieces: u32,
}

impl Packer {
    /// Queues a parcel, or drops it and says why.
    pub fn push(&mut self, mut parcel: Parcel, pool: &mut Pool) -> Result<(), DropReason> {
        match self.admit(&parcel) {
            Ok(header_len) => {
                if self.queue.len() >= BATCH {
                    parcel.frame = pool.shrink(parcel.frame);
                }
                self.footprint += parcel.frame.footprint();
                self.queue.push_back(Queued { parcel, header_len });
                Ok(())
            }
            Err(reason) => {
                pool.give(parcel.frame);
                Err(reason)
            }
        }
    }

    fn admit(&self, Parcel { frame, .. }: &Parcel) -> Result<usize, DropReason> {
        let header_len = match frame.offload.gso {
            Some(_) => Segmenter::new(frame)?.header_len(),
            None => 0,
        };
        if header_len > MAX_HEADERS || frame.len() - header_len > u16::MAX.into() {
            return Err(DropReason::TooBig);
        }
        if self.footprint > MAX_QUEUED { Err(DropReason::LinkQueueFull) } else { Ok(header_len) }
    }

    /// How many frames wait.
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    /// Whether none does.
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Appends one datagram of at most `size` bytes to `out`. It is within 12 bytes of that size
    /// unless the queue runs out or the next frame's head does not fit. `size` is at least 1,000,
    /// and may differ from call to call.
    pub fn pack(&mut self, size: usize, out: &mut BytesMut, pool: &mut Pool) {
        let end = out.len() + size;
        while self.pack_record(end - out.len(), out) {
            if let Some(Queued { parcel, .. }) = self.queue.pop_front() {
                self.footprint -= parcel.frame.footprint();
                pool.give(parcel.frame);
            }
            self.id = self.id.wrapping_add(u32::from(self.pieces > 0));
            (self.offset, self.pieces) = (0, 0);
        }
    }

    /// Writes what fits of the front frame, and says whether that was the last of it.
    #[inline]
    fn pack_record(&mut self, room: usize, out: &mut BytesMut) -> bool {
        let Some(Queued { parcel: Parcel { label, frame }, header_len }) = self.queue.front()
        else {
            return false;
        };
        let (headers, body) = frame.split_at(*header_len);
        let pending = matches!(frame.offload.checksum, Checksum::Pending { .. });
        let offload = pending.then(|| vnet::describe(frame));
        let head = Some(Head { label, offload: offload.as_ref(), headers });
        let mut record = Record { piece: None, head, body: &body[self.offset..] };
        if self.pieces == 0 && record.overhead() + body.len() <= room {
            record.write(out);
            return true;
        }

        let (id, offset, total) = (self.id, self.offset as u16, body.len() as u16);
        record.piece = Some(Piece { id, offset, total });
        let bare = Record { head: None, ..record }.overhead();
        let is_last = bare + record.body.len() <= room;
        let repeats = *header_len > 0 && (is_last || self.pieces.is_multiple_of(HEAD_PERIOD));
        if self.pieces > 0 && !repeats {
            record.head = None;
        }
        let len = record.body.len().min(room.saturating_sub(record.overhead()));
        if len == 0 {
            return false;
        }
        record.body = &record.body[..len];
        record.write(out);
        (self.offset, self.pieces) = (self.offset + len, self.pieces + 1);
        self.offset == body.len()
    }
}
