//! A record: a whole frame or one piece of it, within a datagram.

use bytes::{BufMut, BytesMut};
use vswitch_packet::vnet;

use super::Label;

const HEAD: u8 = 1;
const PIECE: u8 = 2;
const OFFLOAD: u8 = 4;

/// The most header bytes that a super-frame's pieces repeat.
pub const MAX_HEADERS: usize = 512;

/// Where a record's body belongs.
#[derive(Clone, Copy)]
pub struct Piece {
    /// Which of the link's split frames it is of.
    pub id: u32,
    pub offset: u16,
    /// The length of the frame's whole body.
    pub total: u16,
}

/// What is needed besides the body to deliver any part of a frame.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub label: &'a [u8],
    pub offload: Option<&'a [u8; vnet::LEN]>,
    /// The start of the frame, up to the body. Empty unless it is a super-frame.
    pub headers: &'a [u8],
}

pub struct Record<'a> {
    /// Absent if the record has the whole frame.
    pub piece: Option<Piece>,
    pub head: Option<Head<'a>>,
    pub body: &'a [u8],
}

#[inline]
fn take<'a, const N: usize>(input: &mut &'a [u8]) -> Option<&'a [u8; N]> {
    let (first, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(first)
}

#[inline]
fn take16(input: &mut &[u8]) -> Option<u16> {
    take(input).copied().map(u16::from_be_bytes)
}

impl<'a> Record<'a> {
    /// The bytes of the record besides its body.
    #[inline]
    pub fn overhead(&self) -> usize {
        let head = |head: Head<'_>| {
            1 + head.label.len() + head.offload.map_or(0, |_| vnet::LEN + 2 + head.headers.len())
        };
        3 + self.piece.map_or(0, |_| 8) + self.head.map_or(0, head)
    }

    #[inline]
    pub fn write(&self, out: &mut BytesMut) {
        let head = |head: Head<'_>| HEAD | head.offload.map_or(0, |_| OFFLOAD);
        out.put_u8(self.piece.map_or(0, |_| PIECE) | self.head.map_or(0, head));
        out.put_u16(self.body.len() as u16);
        if let Some(piece) = self.piece {
            out.put_u32(piece.id);
            out.put_u16(piece.offset);
            out.put_u16(piece.total);
        }
        if let Some(head) = self.head {
            out.put_u8(head.label.len() as u8);
            out.put_slice(head.label);
            if let Some(offload) = head.offload {
                out.put_slice(offload);
                out.put_u16(head.headers.len() as u16);
                out.put_slice(head.headers);
            }
        }
        out.put_slice(self.body);
    }

    /// Takes the first record off `input`, unless it is malformed.
    #[inline]
    pub fn read(input: &mut &'a [u8]) -> Option<Record<'a>> {
        let (&[flags], len) = (take(input)?, usize::from(take16(input)?));
        if flags & !(HEAD | PIECE | OFFLOAD) != 0 || flags & HEAD == 0 && flags != PIECE {
            return None;
        }
        let (mut piece, mut head) = (None, None);
        if flags & PIECE != 0 {
            let id = u32::from_be_bytes(*take(input)?);
            let (offset, total) = (take16(input)?, take16(input)?);
            if len == 0 || usize::from(offset) + len > total.into() {
                return None;
            }
            piece = Some(Piece { id, offset, total });
        }
        if flags & HEAD != 0 {
            let label_len = Some(take::<1>(input)?[0].into()).filter(|&len| len <= Label::MAX)?;
            let (label, mut offload, mut headers) = (input.split_off(..label_len)?, None, &[][..]);
            if flags & OFFLOAD != 0 {
                offload = Some(take(input)?);
                let len = Some(take16(input)?.into()).filter(|&len| len <= MAX_HEADERS)?;
                headers = input.split_off(..len)?;
            }
            head = Some(Head { label, offload, headers });
        }
        Some(Record { piece, head, body: input.split_off(..len)? })
    }
}
