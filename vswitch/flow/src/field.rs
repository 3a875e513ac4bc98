//! The fields that rules match and set, each declared once.
//!
//! A row of the table says what a field is called, where it lies in a [`Key`], how it is written
//! as text, which protocol it belongs to, and where it lies in a frame. Parsing, printing, matching
//! and rewriting all work from those. Fields of protocols that exclude each other share key bits.

use std::sync::LazyLock;

use foldhash::HashMap;
use vswitch_packet::layout::{ethertype, protocol};

use crate::key::Key;

/// How a field's value is written as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Decimal,
    Hex,
    /// Hexadecimal, with four digits.
    Hex4,
    /// A type-of-service byte, whose two ECN bits belong to another field.
    Tos,
    Port,
    Ethernet,
    Inet4,
    Inet6,
    Fragment,
    TcpFlags,
}

/// The protocol that a field belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Needs {
    Nothing,
    Arp,
    Ip,
    Ip4,
    Ip6,
    Ports,
    Tcp,
    Udp,
    Sctp,
    Icmp4,
    Icmp6,
    Nd,
    Solicit,
    Advert,
}

/// The ICMPv6 type of a neighbour solicitation.
pub(crate) const SOLICITATION: u8 = 135;
/// The ICMPv6 type of a neighbour advertisement.
pub(crate) const ADVERTISEMENT: u8 = 136;

impl Needs {
    /// Whether `key` is of this protocol. The fields that say so cannot be masked, so the answer
    /// holds for the values of a match too.
    pub fn met_by(self, key: &Key) -> bool {
        let (ethertype, protocol) = (key.get(Field::EthType) as u16, key.get(Field::IpProto) as u8);
        let icmp = |kind: u8| {
            Needs::Icmp6.met_by(key)
                && (key.get(Field::Icmp6Type), key.get(Field::Icmp6Code)) == (kind.into(), 0)
        };
        match self {
            Needs::Nothing => true,
            Needs::Arp => matches!(ethertype, ethertype::ARP | ethertype::RARP),
            Needs::Ip => matches!(ethertype, ethertype::IPV4 | ethertype::IPV6),
            Needs::Ip4 => ethertype == ethertype::IPV4,
            Needs::Ip6 => ethertype == ethertype::IPV6,
            Needs::Ports => matches!(protocol, protocol::TCP | protocol::UDP | protocol::SCTP),
            Needs::Tcp => protocol == protocol::TCP,
            Needs::Udp => protocol == protocol::UDP,
            Needs::Sctp => protocol == protocol::SCTP,
            Needs::Icmp4 => ethertype == ethertype::IPV4 && protocol == protocol::ICMP,
            Needs::Icmp6 => ethertype == ethertype::IPV6 && protocol == protocol::ICMPV6,
            Needs::Nd => icmp(SOLICITATION) || icmp(ADVERTISEMENT),
            Needs::Solicit => icmp(SOLICITATION),
            Needs::Advert => icmp(ADVERTISEMENT),
        }
    }

    /// What a match has to say to meet it.
    pub fn text(self) -> &'static str {
        match self {
            Needs::Nothing => "nothing",
            Needs::Arp => "arp",
            Needs::Ip => "ip or ipv6",
            Needs::Ip4 => "ip",
            Needs::Ip6 => "ipv6",
            Needs::Ports => "tcp, udp or sctp",
            Needs::Tcp => "tcp or tcp6",
            Needs::Udp => "udp or udp6",
            Needs::Sctp => "sctp or sctp6",
            Needs::Icmp4 => "icmp",
            Needs::Icmp6 => "icmp6",
            Needs::Nd => "icmp6 with icmp_type=135 or 136",
            Needs::Solicit => "icmp6 with icmp_type=135",
            Needs::Advert => "icmp6 with icmp_type=136",
        }
    }
}

/// A header within a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Header {
    Ethernet,
    Arp,
    Ipv4,
    Ipv6,
    Transport,
    /// The source link-layer address option of neighbour discovery.
    SourceOption,
    /// The target link-layer address option of neighbour discovery.
    TargetOption,
}

/// What setting a field changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Home {
    /// Nothing: it cannot be set.
    ReadOnly,
    /// Only what later tables see.
    Pipeline,
    /// The outer VLAN tag, which may come or go.
    Tag,
    /// The bits at this offset in a header.
    At(Header, u16),
    /// The bits at the first offset in an IPv4 header, or the second in an IPv6 header.
    EitherIp(u16, u16),
}

/// A row of the table.
pub(crate) struct Spec {
    /// The name that `set_field` prints, then that which a match prints if it is another.
    names: &'static [&'static str],
    /// Further names, between spaces.
    aliases: &'static str,
    /// The key word that holds it. A 128-bit field takes the next one too.
    pub word: usize,
    /// Where its lowest bit is in that word.
    pub shift: u32,
    pub width: u32,
    pub format: Format,
    pub maskable: bool,
    pub needs: Needs,
    pub home: Home,
}

macro_rules! fields {
    ($($field:ident $($name:literal)|+, $word:literal $shift:literal $width:literal,
       $format:ident $maskable:ident $needs:ident $home:expr, $aliases:literal;)*) => {
        /// A field of a frame, or of the state that goes with it through the tables.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub(crate) enum Field { $($field,)* }

        impl Field {
            /// Every field, in the order that a match prints them.
            pub const ALL: &[Field] = &[$(Field::$field,)*];
        }

        const SPECS: &[Spec] = {
            use {Header::*, Home::*};
            const BITS: bool = true;
            const WHOLE: bool = false;
            &[$(Spec {
                names: &[$($name),+],
                aliases: $aliases,
                word: $word,
                shift: $shift,
                width: $width,
                format: Format::$format,
                maskable: $maskable,
                needs: Needs::$needs,
                home: $home,
            },)*]
        };
    };
}

// Names; key word, shift and width; format, masking, prerequisite and home; further names.
fields! {
    Reg0 "reg0", 1 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG0";
    Reg1 "reg1", 1 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG1";
    Reg2 "reg2", 2 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG2";
    Reg3 "reg3", 2 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG3";
    Reg4 "reg4", 3 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG4";
    Reg5 "reg5", 3 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG5";
    Reg6 "reg6", 4 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG6";
    Reg7 "reg7", 4 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG7";
    Reg8 "reg8", 5 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG8";
    Reg9 "reg9", 5 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG9";
    Reg10 "reg10", 6 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG10";
    Reg11 "reg11", 6 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG11";
    Reg12 "reg12", 7 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG12";
    Reg13 "reg13", 7 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG13";
    Reg14 "reg14", 8 32 32, Hex BITS Nothing Pipeline, "NXM_NX_REG14";
    Reg15 "reg15", 8 0 32, Hex BITS Nothing Pipeline, "NXM_NX_REG15";
    Xreg0 "xreg0", 1 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG0";
    Xreg1 "xreg1", 2 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG1";
    Xreg2 "xreg2", 3 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG2";
    Xreg3 "xreg3", 4 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG3";
    Xreg4 "xreg4", 5 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG4";
    Xreg5 "xreg5", 6 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG5";
    Xreg6 "xreg6", 7 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG6";
    Xreg7 "xreg7", 8 0 64, Hex BITS Nothing Pipeline, "OXM_OF_PKT_REG7";
    Xxreg0 "xxreg0", 1 0 128, Hex BITS Nothing Pipeline, "NXM_NX_XXREG0";
    Xxreg1 "xxreg1", 3 0 128, Hex BITS Nothing Pipeline, "NXM_NX_XXREG1";
    Xxreg2 "xxreg2", 5 0 128, Hex BITS Nothing Pipeline, "NXM_NX_XXREG2";
    Xxreg3 "xxreg3", 7 0 128, Hex BITS Nothing Pipeline, "NXM_NX_XXREG3";
    Metadata "metadata", 0 0 64, Hex BITS Nothing Pipeline, "OXM_OF_METADATA";
    InPort "in_port", 9 32 32, Port WHOLE Nothing Pipeline,
        "in_port_oxm NXM_OF_IN_PORT OXM_OF_IN_PORT";

    DlVlan "dl_vlan", 10 48 12, Decimal WHOLE Nothing Tag, "";
    VlanPcp "vlan_pcp" | "dl_vlan_pcp", 10 61 3, Decimal WHOLE Nothing Tag, "OXM_OF_VLAN_PCP";
    VlanTci "vlan_tci", 10 48 16, Hex4 BITS Nothing Tag, "NXM_OF_VLAN_TCI";
    VlanVid "vlan_vid", 10 48 13, Decimal BITS Nothing Tag, "OXM_OF_VLAN_VID";
    EthSrc "eth_src" | "dl_src", 11 16 48, Ethernet BITS Nothing At(Ethernet, 48),
        "NXM_OF_ETH_SRC OXM_OF_ETH_SRC";
    EthDst "eth_dst" | "dl_dst", 10 0 48, Ethernet BITS Nothing At(Ethernet, 0),
        "NXM_OF_ETH_DST OXM_OF_ETH_DST";
    EthType "eth_type" | "dl_type", 9 16 16, Hex4 WHOLE Nothing ReadOnly,
        "NXM_OF_ETH_TYPE OXM_OF_ETH_TYPE";

    Ip4Src "ip_src" | "nw_src", 12 32 32, Inet4 BITS Ip4 At(Ipv4, 96),
        "NXM_OF_IP_SRC OXM_OF_IPV4_SRC";
    Ip4Dst "ip_dst" | "nw_dst", 12 0 32, Inet4 BITS Ip4 At(Ipv4, 128),
        "NXM_OF_IP_DST OXM_OF_IPV4_DST";
    Ip6Src "ipv6_src", 13 0 128, Inet6 BITS Ip6 At(Ipv6, 64), "NXM_NX_IPV6_SRC OXM_OF_IPV6_SRC";
    Ip6Dst "ipv6_dst", 15 0 128, Inet6 BITS Ip6 At(Ipv6, 192), "NXM_NX_IPV6_DST OXM_OF_IPV6_DST";
    Ip6Label "ipv6_label", 17 0 20, Hex BITS Ip6 At(Ipv6, 12),
        "NXM_NX_IPV6_LABEL OXM_OF_IPV6_FLABEL";
    IpProto "nw_proto", 9 8 8, Decimal WHOLE Ip ReadOnly,
        "ip_proto NXM_OF_IP_PROTO OXM_OF_IP_PROTO";
    IpTos "nw_tos", 11 8 8, Tos WHOLE Ip EitherIp(8, 4), "NXM_OF_IP_TOS";
    IpDscp "ip_dscp", 11 10 6, Decimal WHOLE Ip EitherIp(8, 4), "OXM_OF_IP_DSCP";
    IpEcn "nw_ecn", 11 8 2, Decimal WHOLE Ip EitherIp(14, 10), "ip_ecn NXM_NX_IP_ECN OXM_OF_IP_ECN";
    IpTtl "nw_ttl", 11 0 8, Decimal WHOLE Ip EitherIp(64, 56), "NXM_NX_IP_TTL";
    IpFrag "ip_frag" | "nw_frag", 9 0 2, Fragment BITS Ip ReadOnly, "NXM_NX_IP_FRAG";

    ArpSpa "arp_spa", 12 32 32, Inet4 BITS Arp At(Arp, 112),
        "nw_src ip_src NXM_OF_ARP_SPA OXM_OF_ARP_SPA";
    ArpTpa "arp_tpa", 12 0 32, Inet4 BITS Arp At(Arp, 192),
        "nw_dst ip_dst NXM_OF_ARP_TPA OXM_OF_ARP_TPA";
    ArpOp "arp_op", 20 48 16, Decimal WHOLE Arp At(Arp, 48),
        "nw_proto ip_proto NXM_OF_ARP_OP OXM_OF_ARP_OP";
    ArpSha "arp_sha", 20 0 48, Ethernet BITS Arp At(Arp, 64), "NXM_NX_ARP_SHA OXM_OF_ARP_SHA";
    ArpTha "arp_tha", 21 0 48, Ethernet BITS Arp At(Arp, 144), "NXM_NX_ARP_THA OXM_OF_ARP_THA";

    TpSrc "tp_src", 17 32 16, Decimal BITS Ports At(Transport, 0), "";
    TpDst "tp_dst", 17 48 16, Decimal BITS Ports At(Transport, 16), "";
    TcpSrc "tcp_src", 17 32 16, Decimal BITS Tcp At(Transport, 0),
        "tp_src NXM_OF_TCP_SRC OXM_OF_TCP_SRC";
    TcpDst "tcp_dst", 17 48 16, Decimal BITS Tcp At(Transport, 16),
        "tp_dst NXM_OF_TCP_DST OXM_OF_TCP_DST";
    TcpFlags "tcp_flags", 17 20 12, TcpFlags BITS Tcp ReadOnly,
        "NXM_NX_TCP_FLAGS OXM_OF_TCP_FLAGS ONFOXM_ET_TCP_FLAGS";
    UdpSrc "udp_src", 17 32 16, Decimal BITS Udp At(Transport, 0),
        "tp_src NXM_OF_UDP_SRC OXM_OF_UDP_SRC";
    UdpDst "udp_dst", 17 48 16, Decimal BITS Udp At(Transport, 16),
        "tp_dst NXM_OF_UDP_DST OXM_OF_UDP_DST";
    SctpSrc "sctp_src", 17 32 16, Decimal BITS Sctp At(Transport, 0), "tp_src OXM_OF_SCTP_SRC";
    SctpDst "sctp_dst", 17 48 16, Decimal BITS Sctp At(Transport, 16), "tp_dst OXM_OF_SCTP_DST";

    Icmp4Type "icmp_type", 17 56 8, Decimal WHOLE Icmp4 At(Transport, 0),
        "tp_src NXM_OF_ICMP_TYPE OXM_OF_ICMPV4_TYPE";
    Icmp4Code "icmp_code", 17 48 8, Decimal WHOLE Icmp4 At(Transport, 8),
        "tp_dst NXM_OF_ICMP_CODE OXM_OF_ICMPV4_CODE";
    Icmp6Type "icmpv6_type" | "icmp_type", 17 56 8, Decimal WHOLE Icmp6 At(Transport, 0),
        "tp_src NXM_NX_ICMPV6_TYPE OXM_OF_ICMPV6_TYPE";
    Icmp6Code "icmpv6_code" | "icmp_code", 17 48 8, Decimal WHOLE Icmp6 At(Transport, 8),
        "tp_dst NXM_NX_ICMPV6_CODE OXM_OF_ICMPV6_CODE";
    NdTarget "nd_target", 18 0 128, Inet6 BITS Nd At(Transport, 64),
        "NXM_NX_ND_TARGET OXM_OF_IPV6_ND_TARGET";
    NdSll "nd_sll", 20 0 48, Ethernet BITS Solicit At(SourceOption, 16),
        "NXM_NX_ND_SLL OXM_OF_IPV6_ND_SLL";
    NdTll "nd_tll", 21 0 48, Ethernet BITS Advert At(TargetOption, 16),
        "NXM_NX_ND_TLL OXM_OF_IPV6_ND_TLL";
}

static BY_NAME: LazyLock<HashMap<&str, Vec<Field>>> = LazyLock::new(|| {
    let mut by_name = HashMap::<_, Vec<_>>::default();
    for &field in Field::ALL {
        field.names().for_each(|name| by_name.entry(name).or_default().push(field));
    }
    by_name
});

/// A number whose low `width` bits are set, where `width` is 1 to 128.
#[inline]
pub(crate) const fn ones(width: u32) -> u128 {
    u128::MAX >> (128 - width)
}

impl Field {
    /// The fields that go by `name`. Which is meant depends on the protocol.
    pub fn named(name: &str) -> &'static [Field] {
        BY_NAME.get(name).map_or(&[], Vec::as_slice)
    }

    #[inline(always)]
    pub const fn spec(self) -> &'static Spec {
        &SPECS[self as usize]
    }

    /// Its name in actions.
    pub fn name(self) -> &'static str {
        self.spec().names[0]
    }

    /// Its name in matches.
    pub fn match_name(self) -> &'static str {
        self.spec().names[self.spec().names.len() - 1]
    }

    /// Every name that it goes by.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.spec().names.iter().copied().chain(self.spec().aliases.split_whitespace())
    }

    /// The mask of the whole field.
    #[inline]
    pub fn whole(self) -> u128 {
        if self.spec().format == Format::Tos { 0xfc } else { ones(self.spec().width) }
    }
}
