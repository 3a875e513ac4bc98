//! A frame of which only some pieces have arrived.

use std::ops::Range;
use std::time::Instant;

use vswitch_packet::{DropReason, Frame, Pool, Segmenter, vnet};

use super::record::{Head, Piece};
use super::{Label, Parcel};

/// More than the gaps that losing every other piece of the longest frame leaves.
const MAX_RANGES: usize = 40;

/// Sorted stretches of a body that neither overlap nor touch.
#[derive(Clone, Copy)]
struct Ranges {
    bounds: [(u16, u16); MAX_RANGES],
    len: usize,
}

impl Ranges {
    const NONE: Ranges = Ranges { bounds: [(0, 0); MAX_RANGES], len: 0 };

    fn all(&self) -> &[(u16, u16)] {
        &self.bounds[..self.len]
    }

    /// Adds a stretch, unless it overlaps another or there are too many.
    #[inline]
    fn add(&mut self, start: u16, end: u16) -> Option<()> {
        let at = self.all().partition_point(|&(other, _)| other < start);
        let before = at.checked_sub(1).map(|index| self.bounds[index].1);
        let after = self.all().get(at).map(|&(start, _)| start);
        if before.is_some_and(|other| other > start) || after.is_some_and(|other| other < end) {
            return None;
        }
        match (before == Some(start), after == Some(end)) {
            (true, false) => self.bounds[at - 1].1 = end,
            (false, true) => self.bounds[at].0 = start,
            (true, true) => {
                self.bounds[at - 1].1 = self.bounds[at].1;
                self.bounds.copy_within(at + 1..self.len, at);
                self.len -= 1;
            }
            (false, false) if self.len == MAX_RANGES => return None,
            (false, false) => {
                self.bounds.copy_within(at..self.len, at + 1);
                self.bounds[at] = (start, end);
                self.len += 1;
            }
        }
        Some(())
    }

    /// The runs of segments that lie wholly within a stretch.
    fn segments(&self, mss: usize, total: u16) -> impl Iterator<Item = Range<usize>> {
        let run = move |&(start, end): &(u16, u16)| {
            let round_up = if end == total { mss - 1 } else { 0 };
            usize::from(start).div_ceil(mss)..(usize::from(end) + round_up) / mss
        };
        self.all().iter().map(run).filter(|run| !run.is_empty())
    }
}

pub struct Partial {
    pub id: u32,
    pub born: Instant,
    /// The body, after the headers once they are known. Its gaps hold stale bytes.
    frame: Frame,
    total: u16,
    head: Option<(Label, Option<[u8; vnet::LEN]>)>,
    received: Ranges,
    /// What had been received when segments were last delivered.
    salvaged: Ranges,
}

impl Partial {
    pub fn new(piece: Piece, now: Instant, pool: &mut Pool) -> Partial {
        let mut frame = pool.take(piece.total.into());
        frame.resize(piece.total.into());
        let (received, salvaged) = (Ranges::NONE, Ranges::NONE);
        Partial {
            id: piece.id,
            born: now,
            frame,
            total: piece.total,
            head: None,
            received,
            salvaged,
        }
    }

    fn header_len(&self) -> usize {
        self.frame.len() - usize::from(self.total)
    }

    /// Takes in a piece, unless it contradicts the others.
    #[inline]
    pub fn add(&mut self, piece: Piece, head: Option<Head<'_>>, body: &[u8]) -> Option<()> {
        if piece.total != self.total {
            return None;
        }
        if let (None, Some(head)) = (&self.head, head) {
            self.head = Some((Label::new(head.label)?, head.offload.copied()));
            self.frame.insert(0, head.headers);
        }
        self.received.add(piece.offset, piece.offset + body.len() as u16)?;
        let at = self.header_len() + usize::from(piece.offset);
        self.frame[at..at + body.len()].copy_from_slice(body);
        Some(())
    }

    pub fn is_whole(&self) -> bool {
        self.received.all() == [(0, self.total)]
    }

    pub fn footprint(&self) -> usize {
        self.frame.footprint()
    }

    /// Delivers the segments of a super-frame that have become whole since the last call.
    pub fn salvage(&mut self, pool: &mut Pool, out: &mut Vec<Parcel>) -> Result<(), DropReason> {
        let (Some((label, Some(offload))), 1..) = (self.head, self.header_len()) else {
            return Ok(());
        };
        if self.frame.offload.gso.is_none() {
            vnet::apply(&offload, &mut self.frame)?;
        }
        let segmenter = Segmenter::new(&self.frame)?;
        // Otherwise stale bytes could be cut as if they had been received.
        if segmenter.header_len() != self.header_len() || segmenter.is_tunnelled() {
            return Err(DropReason::LinkMalformed);
        }
        let mut deliver = |run: Range<usize>| {
            if !run.is_empty() {
                out.push(Parcel { label, frame: segmenter.cut(&self.frame, run, pool) });
            }
        };
        for run in self.received.segments(segmenter.mss(), self.total) {
            let mut next = run.start;
            let earlier = self.salvaged.segments(segmenter.mss(), self.total);
            for done in earlier.filter(|done| run.contains(&done.start)) {
                deliver(next..done.start);
                next = done.end;
            }
            deliver(next..run.end);
        }
        self.salvaged = self.received;
        Ok(())
    }

    /// Delivers what has not been delivered of a whole frame.
    pub fn finish(mut self, pool: &mut Pool, out: &mut Vec<Parcel>) -> Result<(), DropReason> {
        let result = match self.head {
            Some(_) if self.salvaged.len > 0 => self.salvage(pool, out),
            Some((label, offload)) => {
                return deliver(label, offload.as_ref(), self.frame, pool, out);
            }
            None => Err(DropReason::LinkMalformed),
        };
        self.discard(pool);
        result
    }

    pub fn discard(self, pool: &mut Pool) {
        pool.give(self.frame);
    }
}

/// Delivers a whole frame, if its offload fits it.
#[inline]
pub fn deliver(
    label: Label,
    offload: Option<&[u8; vnet::LEN]>,
    mut frame: Frame,
    pool: &mut Pool,
    out: &mut Vec<Parcel>,
) -> Result<(), DropReason> {
    let result = offload.map_or(Ok(()), |offload| vnet::apply(offload, &mut frame));
    match result {
        Ok(()) => out.push(Parcel { label, frame }),
        Err(_) => pool.give(frame),
    }
    result
}
