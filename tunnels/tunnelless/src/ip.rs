//! An IP address as one number, which stays in registers where [`IpAddr`] would not.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};
use vswitch_packet::Layout;
use vswitch_packet::layout::ethertype;

use crate::Family;

/// What IPv4's addresses have above their 32 bits, as in `::ffff:192.0.2.1`.
const MAPPED: u128 = 0xffff;

/// An address of either family. An IPv6 address that spells an IPv4 one stands for that.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "IpAddr", into = "IpAddr")]
pub struct Ip(pub(crate) u128);

impl Ip {
    /// The source and the destination of an IP packet, unless IPv6 would pass for IPv4.
    #[inline(always)]
    pub(crate) fn ends(frame: &[u8], layout: &Layout) -> Option<[Ip; 2]> {
        let both = layout.addresses(frame);
        if layout.ethertype == ethertype::IPV4 {
            let [from, to] = both.as_chunks().0.first_chunk()?;
            let ip = |bytes: &[u8; 4]| Ip(MAPPED << 32 | u128::from(u32::from_be_bytes(*bytes)));
            return Some([ip(from), ip(to)]);
        }
        let [from, to] = both.as_chunks().0.first_chunk()?;
        let ends @ [from, to] = [Ip(u128::from_be_bytes(*from)), Ip(u128::from_be_bytes(*to))];
        (from.family() == Family::V6 && to.family() == Family::V6).then_some(ends)
    }

    #[inline(always)]
    pub(crate) fn family(self) -> Family {
        if self.0 >> 32 == MAPPED { Family::V4 } else { Family::V6 }
    }
}

impl From<IpAddr> for Ip {
    fn from(ip: IpAddr) -> Ip {
        match ip {
            IpAddr::V4(ip) => Ip(ip.to_ipv6_mapped().to_bits()),
            IpAddr::V6(ip) => Ip(ip.to_bits()),
        }
    }
}

impl From<Ip> for IpAddr {
    fn from(Ip(bits): Ip) -> IpAddr {
        Ipv6Addr::from_bits(bits).to_canonical()
    }
}

impl fmt::Debug for Ip {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        IpAddr::from(*self).fmt(out)
    }
}
