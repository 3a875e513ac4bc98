//! The receiving side.
//!
//! A super-frame whose pieces all come in a row is delivered whole, without another copy. If
//! anything else comes between them, the segments so far are delivered first. So hosts see the
//! loss and the reordering of the path, and none that the link has added.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use vswitch_packet::{DropCounts, DropReason, Pool};

use super::partial::{Partial, deliver};
use super::record::{Piece, Record};
use super::{Label, Parcel};

/// How long whole segments wait for the rest of their super-frame.
const HOLD: Duration = Duration::from_millis(1);
/// How long a frame waits for a missing piece, and how many frames and bytes may wait.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_PARTIALS: usize = 128;
const MAX_FOOTPRINT: usize = 2 << 20;

/// Turns datagrams back into parcels.
#[derive(Default)]
pub struct Unpacker {
    /// Oldest first.
    partials: VecDeque<Partial>,
    /// The frame that the last record added to, and since when it has had undelivered pieces.
    current: Option<(u32, Instant)>,
}

/// What unpacking needs from its caller, and where its results go.
pub struct Intake<'a> {
    /// The parcels that have arrived.
    pub parcels: &'a mut Vec<Parcel>,
    /// Where their buffers come from.
    pub pool: &'a mut Pool,
    /// What did not arrive.
    pub drops: &'a mut DropCounts,
}

impl Unpacker {
    /// Takes in one datagram, which is not trusted.
    pub fn unpack(&mut self, mut datagram: &[u8], now: Instant, out: &mut Intake<'_>) {
        while !datagram.is_empty() {
            let Some(record) = Record::read(&mut datagram) else {
                return out.drops.add(DropReason::LinkMalformed, 1);
            };
            if self.current.is_some_and(|(id, _)| record.piece.is_none_or(|piece| piece.id != id)) {
                self.salvage_current(out);
            }
            let result = match record.piece {
                Some(piece) => self.add_piece(piece, &record, now, out),
                None => deliver_whole(&record, out),
            };
            if let Err(reason) = result {
                out.drops.add(reason, 1);
            }
        }
    }

    fn position(&self, id: u32) -> Option<usize> {
        self.partials.iter().rposition(|partial| partial.id == id)
    }

    #[inline]
    fn add_piece(
        &mut self,
        piece: Piece,
        record: &Record<'_>,
        now: Instant,
        out: &mut Intake<'_>,
    ) -> Result<(), DropReason> {
        let index = self.position(piece.id).unwrap_or_else(|| {
            self.evict(now, out);
            self.partials.push_back(Partial::new(piece, now, out.pool));
            self.partials.len() - 1
        });
        let partial = &mut self.partials[index];
        partial.add(piece, record.head, record.body).ok_or(DropReason::LinkMalformed)?;
        if partial.is_whole() {
            self.current = None;
            return self
                .partials
                .remove(index)
                .map_or(Ok(()), |whole| whole.finish(out.pool, out.parcels));
        }
        self.current.get_or_insert((piece.id, now));
        if usize::from(piece.offset) + record.body.len() == piece.total.into() {
            self.salvage_current(out);
        }
        Ok(())
    }

    fn salvage_current(&mut self, Intake { parcels, pool, drops }: &mut Intake<'_>) {
        let Some(index) = self.current.take().and_then(|(id, _)| self.position(id)) else { return };
        if let Err(reason) = self.partials[index].salvage(pool, parcels) {
            drops.add(reason, 1);
            self.partials.remove(index).into_iter().for_each(|partial| partial.discard(pool));
        }
    }

    /// Gives up on the frames that have waited too long, or are too many.
    fn evict(&mut self, now: Instant, Intake { pool, drops, .. }: &mut Intake<'_>) {
        let mut footprint: usize = self.partials.iter().map(Partial::footprint).sum();
        loop {
            let crowded = self.partials.len() >= MAX_PARTIALS || footprint > MAX_FOOTPRINT;
            let hopeless = |oldest: &mut Partial| crowded || oldest.born + PATIENCE <= now;
            let Some(oldest) = self.partials.pop_front_if(hopeless) else { return };
            footprint -= oldest.footprint();
            drops.add(DropReason::LinkIncomplete, 1);
            oldest.discard(pool);
        }
    }

    /// When [`Unpacker::expire`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let held = self.current.map(|(_, since)| since + HOLD);
        held.or(self.partials.front().map(|oldest| oldest.born + PATIENCE))
    }

    /// Delivers or drops what has waited long enough.
    pub fn expire(&mut self, now: Instant, out: &mut Intake<'_>) {
        if self.current.is_some_and(|(_, since)| since + HOLD <= now) {
            self.salvage_current(out);
        }
        self.evict(now, out);
    }
}

#[inline]
fn deliver_whole(
    record: &Record<'_>,
    Intake { parcels, pool, .. }: &mut Intake<'_>,
) -> Result<(), DropReason> {
    let head = record.head.ok_or(DropReason::LinkMalformed)?;
    let label = Label::new(head.label).ok_or(DropReason::LinkMalformed)?;
    let mut frame = pool.take(head.headers.len() + record.body.len());
    frame.append(head.headers);
    frame.append(record.body);
    deliver(label, head.offload, frame, pool, parcels)
}
