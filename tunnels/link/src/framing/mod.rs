//! Frames into datagrams and back.
//!
//! As in RFC 9347, short frames share a datagram and long ones span several, so that datagrams are
//! of one size and can be sent and received as one buffer. A super-frame crosses whole, with its
//! checksum still pending. Its headers are repeated in a few of its pieces, so that if a datagram
//! is lost, the receiver can still deliver every segment that the datagram did not touch.

mod packer;
mod partial;
mod record;
mod unpacker;

use std::ops::Deref;

use vswitch_packet::layout::{ETHERNET_LEN, TAG_LEN};
use vswitch_packet::{Egress, Frame};

pub use self::packer::Packer;
pub use self::unpacker::{Intake, Unpacker};

/// What a link can take.
pub const EGRESS: Egress =
    Egress { coalesce: true, mtu: u16::MAX as usize - ETHERNET_LEN - TAG_LEN, ..Egress::ANYTHING };

/// The bytes that travel with a frame, and with each part of it that is delivered. They are the
/// overlay's header, and mean nothing to a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    len: u8,
    bytes: [u8; Label::MAX],
}

impl Label {
    /// The most bytes in a label.
    pub const MAX: usize = 63;

    /// A label of these bytes, unless they are too many.
    #[inline]
    pub fn new(bytes: &[u8]) -> Option<Label> {
        let mut label = Label { len: bytes.len() as u8, bytes: [0; Label::MAX] };
        label.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(label)
    }
}

impl Deref for Label {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// What a link carries.
#[derive(Clone, Debug, PartialEq)]
pub struct Parcel {
    /// The overlay's header.
    pub label: Label,
    /// A frame that fits [`EGRESS`].
    pub frame: Frame,
}

#[cfg(test)]
mod tests;
