//! What a guest or its front end can do wrong.

use std::io;

/// Why a port has stopped serving its guest.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// A message broke the protocol, which ends the connection.
    #[error("the front end {0}")]
    Protocol(#[from] Breach),
    /// A ring cannot be used, which stops all rings until the guest resets the device.
    #[error("the guest's {} queue {}: {flaw}", if ring % 2 == 0 { "receive" } else { "transmit" }, ring / 2)]
    Ring {
        /// The ring's index in the protocol.
        ring: usize,
        /// What is wrong with it.
        flaw: Flaw,
    },
    /// The socket failed on this side.
    #[error("cannot use the socket: {0}")]
    Socket(io::Error),
}

/// What a front end did against the protocol.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Breach {
    #[error("sent a message with the flags {0:#x}, which is no request of version 1")]
    Version(u32),
    #[error("sent request {0}, which was not offered")]
    Unknown(u32),
    #[error("sent request {request} with a body of {len} bytes")]
    Length { request: u32, len: usize },
    #[error("sent request {request} with {count} file descriptors")]
    Descriptors { request: u32, count: usize },
    #[error("sent more file descriptors than can be taken")]
    TooManyDescriptors,
    #[error("left in the middle of a message")]
    CutShort,
    #[error("does not read its replies")]
    Deaf,
    #[error("chose the features {0:#x}, which were not offered")]
    Features(u64),
    #[error("uses queue pair {pair}, and the port has only {queues}; add it with more queues")]
    NoSuchQueue { pair: u32, queues: usize },
    #[error("gave a ring the size {0}")]
    RingSize(u32),
    #[error("started a ring before it gave its size, addresses and memory")]
    Premature,
    #[error("gave a notifier that is no eventfd: {0}")]
    Notifier(io::Error),
    #[error("shared a memory region that is empty, too large, or not within a regular file")]
    Region,
    #[error("shared memory that cannot be mapped: {0}")]
    Unmappable(io::Error),
    #[error("gives the guest an MTU of {asked}, and the port takes 68 to {most}")]
    Mtu { asked: u64, most: usize },
}

/// What is wrong with a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Flaw {
    #[error("the ring is misaligned, or outside the shared memory")]
    Misplaced,
    #[error("a split ring's size must be a power of two, and is {0}")]
    Size(u16),
    #[error("the ring's position is {0}, which is past its end")]
    Position(u16),
    #[error("{0} buffers are said to be available, which is more than the ring holds")]
    Overrun(u16),
    #[error("descriptor {0} is past the end of its table")]
    Index(u16),
    #[error("a chain of descriptors loops, or is too long")]
    Endless,
    #[error("the {len} bytes at {address:#x} are outside the shared memory")]
    Address { address: u64, len: u32 },
    #[error("an indirect table is nested, chained, of a wrong length, or was not negotiated")]
    Indirect,
    #[error("a descriptor is writable where it should be readable, or the reverse")]
    Direction,
    #[error("a buffer of {0} bytes has no room for the virtio-net header")]
    Tiny(usize),
    #[error("the shared memory was withdrawn")]
    Withdrawn,
}
