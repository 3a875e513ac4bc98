//! The reasons for which a frame is dropped, and their counters.

use std::fmt;

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a frame went no further.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u8)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            /// Every reason, in the order of their numbers.
            pub const ALL: &[DropReason] = &[$(DropReason::$variant,)*];

            /// The name that counters and traces use.
            pub fn name(self) -> &'static str {
                match self {
                    $(DropReason::$variant => $name,)*
                }
            }

            /// One sentence for a person.
            pub fn meaning(self) -> &'static str {
                match self {
                    $(DropReason::$variant => $meaning,)*
                }
            }
        }
    };
}

reasons! {
    TruncatedEthernet "truncated_ethernet" "The frame ends inside its Ethernet header or a VLAN tag.",
    TruncatedArp "truncated_arp" "The frame ends inside its ARP message.",
    TruncatedIp "truncated_ip" "The frame is shorter than its IP header says.",
    MalformedIp "malformed_ip" "The IP header has a wrong version or impossible lengths.",
    TruncatedTransport "truncated_transport" "The packet ends inside its transport header.",
    MalformedTransport "malformed_transport" "The TCP header has an impossible length.",
    BadOffload "bad_offload" "The sender asked for an offload that does not fit the frame.",
    TooBig "too_big" "The frame, or each of its segments, is larger than the port can carry.",
    TableMiss "table_miss" "No rule of the table matched.",
    Rule "rule" "The rules that matched send the frame nowhere.",
    TtlExpired "ttl_expired" "A rule decremented a TTL of 0 or 1.",
    ResubmitLimit "resubmit_limit" "The frame was resubmitted too deeply or too often.",
    OutputLimit "output_limit" "The rules make too many copies of the frame.",
    CannotRewrite "cannot_rewrite" "A rule pushes one VLAN tag too many, or changes a port in an SCTP fragment.",
    PatchLimit "patch_limit" "The frame crossed too many patch ports.",
    NoSuchPort "no_such_port" "The output port does not exist.",
    SamePort "same_port" "The frame would leave by the port that it came in by.",
    VlanNotAllowed "vlan_not_allowed" "The port does not carry the frame's VLAN.",
    ReservedMac "reserved_mac" "The destination is a link-local group that bridges do not forward.",
    BadSourceMac "bad_source_mac" "The source is a group address.",
    NoFloodPort "no_flood_port" "No other port can take the flooded frame.",
    PortDown "port_down" "The output port's device is down or missing.",
    RxQueueFull "rx_queue_full" "The kernel's receive queue overflowed before a worker read it.",
    TxQueueFull "tx_queue_full" "The output queue is full.",
    GuestQueueFull "guest_queue_full" "The guest has offered no buffer for the frame.",
    TxError "tx_error" "The kernel refused to send the frame.",
    HandoffFull "handoff_full" "The queue to the worker that owns the link is full.",
    NoLink "no_link" "No link leads to the destination node.",
    LinkQueueFull "link_queue_full" "The link's queue is full.",
    LinkRateLimit "link_rate_limit" "Frames come faster than the network's limit for one link.",
    LinkIncomplete "link_incomplete" "Part of the frame was lost on the way from the peer.",
    LinkMalformed "link_malformed" "A peer sent a datagram that cannot be unpacked.",
    BadProbe "bad_probe" "A path probe was forged or replayed, or its link has ended.",
    CarryRefused "carry_refused" "A member wanted a link's packet carried, past this node's limit for that.",
    CarryNoLink "carry_no_link" "A link's packet cannot be carried, for want of a link that is not itself carried.",
    OverlayMalformed "overlay_malformed" "The overlay header is short or of an unknown version.",
    OverlayForeign "overlay_foreign" "This node has no such application or VNI.",
    OverlayTtl "overlay_ttl" "The overlay header's TTL ran out.",
    OverlayLoop "overlay_loop" "The host routed a link's own packets into the overlay.",
    NoRoute "no_route" "No route leads to the destination node.",
    FloodLimit "flood_limit" "Frames are being flooded faster than the network's limit.",
    SharedLan "shared_lan" "Another node bridges the same LAN to the network, and has carried the frame.",
    SteerUnknown "steer_unknown" "The packet is addressed to this PoP, with no live IDs or from another address than theirs.",
    SteerHoldFull "steer_hold_full" "Too many frames wait for their flows' ONAT entries.",
    SteerFragment "steer_fragment" "The rest of a steered packet did not come, or another flow has just used its identification.",
    NoNeighbour "no_neighbour" "The host or the router that a steered packet is for does not answer.",
}

impl fmt::Display for DropReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl std::error::Error for DropReason {}

/// How many frames were dropped for each reason.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DropCounts {
    by_reason: [u64; DropReason::ALL.len()],
    total: u64,
}

impl Default for DropCounts {
    fn default() -> Self {
        DropCounts { by_reason: [0; DropReason::ALL.len()], total: 0 }
    }
}

impl DropCounts {
    /// Counts `frames` drops.
    #[inline]
    pub fn add(&mut self, reason: DropReason, frames: u64) {
        self.by_reason[reason as usize] += frames;
        self.total += frames;
    }

    /// The count for one reason.
    pub fn get(&self, reason: DropReason) -> u64 {
        self.by_reason[reason as usize]
    }

    /// The count over all reasons.
    #[inline]
    pub fn total(&self) -> u64 {
        self.total
    }

    /// Adds another set of counts to this one.
    pub fn merge(&mut self, other: &DropCounts) {
        other.iter().for_each(|(reason, frames)| self.add(reason, frames));
    }

    /// Every reason with its count.
    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u64)> {
        DropReason::ALL.iter().copied().zip(self.by_reason)
    }
}
