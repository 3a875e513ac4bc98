//! Work that a frame's sender left for a later hop to do.

/// The state of a frame's transport checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Checksum {
    /// Filled in by the sender, and not checked since.
    #[default]
    Unchecked,
    /// Filled in, and found right by a device or the kernel.
    Valid,
    /// Not computed yet. The field holds the sum of the pseudo-header, not complemented.
    Pending {
        /// Where the summed bytes begin, from the start of the frame.
        start: u16,
        /// Where the checksum field is, from `start`.
        offset: u16,
    },
}

/// The transport of a super-frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GsoKind {
    /// TCP over IPv4.
    Tcp4,
    /// TCP over IPv6.
    Tcp6,
    /// UDP datagrams of one size, over either IP.
    Udp,
}

/// How a super-frame is to be cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gso {
    /// Its transport.
    pub kind: GsoKind,
    /// Payload bytes in each segment but the last, as the sender chose.
    pub mss: u16,
}

/// What remains to be done to a frame. A super-frame's checksum is always pending.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    /// The state of the transport checksum.
    pub checksum: Checksum,
    /// Present if the frame stands for several segments.
    pub gso: Option<Gso>,
}
