//! The feature bits of virtio (version 1.3, sections 5.1.3 and 6) and of the vhost-user protocol.

use vswitch_packet::{Egress, vnet};

/// A set of virtio's feature bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(pub u64);

/// The protocol's own features that are offered: several queues, acknowledgements, and the MTU.
pub const PROTOCOL_FEATURES: u64 = 1 << 0 | 1 << 3 | 1 << 4;

impl Features {
    pub const CHECKSUM: u64 = 1 << 0;
    pub const GUEST_CHECKSUM: u64 = 1 << 1;
    const MTU: u64 = 1 << 3;
    const GUEST_TSO: u64 = 1 << 7 | 1 << 8;
    pub const GUEST_ECN: u64 = 1 << 9;
    const HOST_TSO: u64 = 1 << 11 | 1 << 12;
    const HOST_ECN: u64 = 1 << 13;
    pub const MERGEABLE: u64 = 1 << 15;
    const MULTIQUEUE: u64 = 1 << 22;
    const ANY_LAYOUT: u64 = 1 << 27;
    pub const INDIRECT: u64 = 1 << 28;
    pub const EVENT_INDEX: u64 = 1 << 29;
    pub const PROTOCOL: u64 = 1 << 30;
    pub const VERSION_1: u64 = 1 << 32;
    pub const PACKED: u64 = 1 << 34;
    const IN_ORDER: u64 = 1 << 35;
    const GUEST_USO: u64 = 1 << 54 | 1 << 55;
    const HOST_USO: u64 = 1 << 56;

    /// What a guest may choose from.
    pub fn offered(offloads: bool) -> Features {
        let rings = Self::INDIRECT | Self::EVENT_INDEX | Self::PACKED | Self::IN_ORDER;
        let device = Self::MTU | Self::MERGEABLE | Self::MULTIQUEUE | Self::ANY_LAYOUT;
        let from_guest = Self::CHECKSUM | Self::HOST_TSO | Self::HOST_ECN | Self::HOST_USO;
        let to_guest = Self::GUEST_CHECKSUM | Self::GUEST_TSO | Self::GUEST_ECN | Self::GUEST_USO;
        let offloads = if offloads { from_guest | to_guest } else { 0 };
        Features(Self::VERSION_1 | Self::PROTOCOL | rings | device | offloads)
    }

    /// Whether it has every one of `bits`.
    #[inline]
    pub fn has(self, bits: u64) -> bool {
        self.0 & bits == bits
    }

    /// The length of the header before each frame. Only a legacy driver omits the buffer count.
    #[inline]
    pub fn header_len(self) -> usize {
        if self.0 & (Self::VERSION_1 | Self::MERGEABLE) == 0 { vnet::LEN } else { vnet::LEN + 2 }
    }

    /// What a guest with these features may be sent.
    pub fn egress(self, mtu: usize) -> Egress {
        let offloads = self.has(Self::GUEST_CHECKSUM | Self::GUEST_TSO);
        Egress { offloads, udp_gso: offloads && self.has(Self::GUEST_USO), coalesce: offloads, mtu }
    }

    /// The names of those that an operator cares about.
    pub fn names(self) -> String {
        let names = [
            (Self::MERGEABLE, "mergeable"),
            (Self::INDIRECT, "indirect"),
            (Self::IN_ORDER, "in-order"),
            (Self::EVENT_INDEX, "event-index"),
            (Self::CHECKSUM, "csum"),
            (Self::HOST_TSO, "host-tso"),
            (Self::HOST_USO, "host-uso"),
            (Self::GUEST_CHECKSUM, "guest-csum"),
            (Self::GUEST_TSO, "guest-tso"),
            (Self::GUEST_USO, "guest-uso"),
        ];
        let held: Vec<_> = names.iter().filter(|it| self.has(it.0)).map(|it| it.1).collect();
        if held.is_empty() { "none".to_owned() } else { held.join(",") }
    }
}
