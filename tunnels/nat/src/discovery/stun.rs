//! STUN's Binding method (RFC 8489), with the requests for another source of RFC 5780.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use turn_types::stun::attribute::{AttributeType, RawAttribute, XorMappedAddress};
use turn_types::stun::message::{
    BINDING, MAGIC_COOKIE, Message, MessageClass, MessageHeader, MessageType, MessageWriteVec,
    Method, TransactionId,
};
use turn_types::stun::prelude::{AttributeWrite, MessageWrite, MessageWriteExt};
use vswitch_link::identity::{Secret, base64_bytes};

const CHANGE_REQUEST: AttributeType = AttributeType::new(0x0003);
const OTHER_ADDRESS: AttributeType = AttributeType::new(0x802c);
/// No answer to a Binding request need be longer (RFC 8489, section 6.1).
const MAX_ANSWER: usize = 548;

/// A transaction ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket(#[serde(with = "base64_bytes")] pub [u8; 12]);

impl Ticket {
    pub(super) fn of(message: &Message<'_>) -> Ticket {
        let bytes = u128::from(message.transaction_id()).to_be_bytes();
        Ticket(std::array::from_fn(|index| bytes[4 + index]))
    }

    pub(super) fn id(self) -> TransactionId {
        self.0.into_iter().fold(0, |id, byte| id << 8 | u128::from(byte)).into()
    }
}

/// Tickets that no one else can guess.
pub(super) struct Tickets(pub Secret);

impl Tickets {
    pub fn next(&mut self) -> Ticket {
        self.0 = self.0.derive(b"next");
        Ticket(self.0.derive(b"ticket").0.as_chunks().0[0])
    }
}

/// The source from which an answer is to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Same = 0,
    OtherPort = 2,
    OtherAddress = 6,
}

pub(super) struct Answer {
    pub ticket: Ticket,
    pub seen_as: SocketAddr,
    /// The server can answer from another source.
    pub has_other_address: bool,
}

/// Starts a message. Its attributes must be of different types.
pub(super) fn compose(
    (class, method): (MessageClass, Method),
    ticket: Ticket,
    attributes: &[&dyn AttributeWrite],
) -> MessageWriteVec {
    let kind = MessageType::from_class_method(class, method);
    let mut message = Message::builder(kind, ticket.id(), MessageWriteVec::new());
    for attribute in attributes {
        message.add_attribute(*attribute).expect("no attribute is repeated");
    }
    message
}

/// Whether a datagram looks like the answer to a Binding request.
#[inline]
pub fn is_answer(datagram: &[u8]) -> bool {
    datagram.starts_with(&[1, 1])
        && datagram.len() <= MAX_ANSWER
        && datagram.get(4..8) == Some(&MAGIC_COOKIE.to_be_bytes())
}

/// The length of the message that starts a stream's bytes, if it is whole.
pub fn whole_message(stream: &[u8]) -> Option<usize> {
    let len =
        MessageHeader::LENGTH + usize::from(u16::from_be_bytes(*stream.get(2..)?.first_chunk()?));
    (len <= stream.len()).then_some(len)
}

pub(super) fn request(ticket: Ticket, source: Source) -> Vec<u8> {
    let flags = [0, 0, 0, source as u8];
    let change = RawAttribute::new(CHANGE_REQUEST, &flags);
    let attributes: &[&dyn AttributeWrite] = if source == Source::Same { &[] } else { &[&change] };
    compose((MessageClass::Request, BINDING), ticket, attributes).finish()
}

/// The ticket of a Binding request.
pub fn read_request(datagram: &[u8]) -> Option<Ticket> {
    let message = Message::from_bytes(datagram).ok()?;
    (message.has_class(MessageClass::Request) && message.has_method(BINDING))
        .then(|| Ticket::of(&message))
}

/// An answer, which tells its receiver the address that it was sent to.
pub fn answer(ticket: Ticket, to: SocketAddr) -> Vec<u8> {
    compose((MessageClass::Success, BINDING), ticket, &[&XorMappedAddress::new(to, ticket.id())])
        .finish()
}

pub(super) fn read_answer(datagram: &[u8]) -> Option<Answer> {
    let message = Message::from_bytes(datagram).ok().filter(|_| is_answer(datagram))?;
    let seen_as = message.attribute::<XorMappedAddress>().ok()?.addr(message.transaction_id());
    let (ticket, has_other_address) = (Ticket::of(&message), message.has_attribute(OTHER_ADDRESS));
    crate::situation::is_host(&seen_as).then_some(Answer { ticket, seen_as, has_other_address })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICKET: Ticket = Ticket(*b"twelve bytes");

    #[test]
    fn a_request_for_another_source_has_the_flags_of_rfc_5780() {
        let bytes = request(TICKET, Source::OtherAddress);
        assert_eq!(bytes, b"\0\x01\0\x08\x21\x12\xa4\x42twelve bytes\0\x03\0\x04\0\0\0\x06");
        assert_eq!((read_request(&bytes), is_answer(&bytes)), (Some(TICKET), false));
        assert_eq!([3, 27, 28].map(|len| whole_message(&bytes[..len])), [None, None, Some(28)]);
    }

    #[test]
    fn an_answer_hides_the_address_behind_the_cookie() {
        let to = ([192, 0, 2, 1], 0x2113).into();
        let bytes = answer(TICKET, to);
        assert_eq!(bytes[20..], [0, 0x20, 0, 8, 0, 1, 0, 1, 0xe1, 0x12, 0xa6, 0x43]);
        let read = read_answer(&bytes).unwrap();
        assert_eq!((read.ticket, read.seen_as, read.has_other_address), (TICKET, to, false));
    }
}
