//! The addresses that admins give to members.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::{Refusal, Roster};

/// An address as a number.
pub fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}

/// A number as an address of the same family as `like`.
pub fn address(like: IpAddr, bits: u128) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::from_bits(bits as u32).into(),
        IpAddr::V6(_) => Ipv6Addr::from_bits(bits).into(),
    }
}

/// The first and last addresses are not hosts', except on a point-to-point subnet.
pub fn hosts(subnet: IpNet) -> RangeInclusive<u128> {
    let margin = u128::from(subnet.max_prefix_len() - subnet.prefix_len() > 1);
    bits(subnet.network()) + margin..=bits(subnet.broadcast()) - margin
}

/// The address that was asked for if it is free, or the first free one after skipping `skip`.
pub(super) fn choose_address(
    roster: &Roster,
    (subnet, pool): (Option<IpNet>, Option<IpNet>),
    wanted: Option<IpNet>,
    skip: u64,
) -> Result<Option<IpNet>, Refusal> {
    let addresses = roster.members().filter_map(|member| member.admission.address);
    let taken: HashSet<IpAddr> = addresses.map(|address| address.addr()).collect();
    let pool_of = |ip: IpAddr| pool.filter(|pool| pool.contains(&ip));
    if let Some(ip) = wanted.map(|wanted| wanted.addr()) {
        let is_outside = |it: &IpNet| !it.contains(&ip) || !hosts(*it).contains(&bits(ip));
        return match (pool_of(ip), subnet.filter(is_outside)) {
            _ if taken.contains(&ip) => Err(Refusal::AddressTaken(ip)),
            (Some(pool), _) => Err(Refusal::InPool(ip, pool)),
            (_, Some(subnet)) => Err(Refusal::OutsideSubnet(ip, subnet)),
            (None, None) => Ok(wanted),
        };
    }
    let Some(subnet) = subnet else { return Ok(None) };
    let (first, last) = hosts(subnet).into_inner();
    let start = first + u128::from(skip) % (last - first + 1);
    let mut all = (start..=last).chain(first..start).map(|bits| address(subnet.addr(), bits));
    let free = all.find(|ip| !taken.contains(ip) && pool_of(*ip).is_none());
    let address = free.and_then(|ip| IpNet::new(ip, subnet.prefix_len()).ok());
    address.map(Some).ok_or(Refusal::SubnetFull(subnet))
}
