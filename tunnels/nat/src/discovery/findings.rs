//! What the sightings and trials add up to.

use std::net::{IpAddr, SocketAddr};

use super::{Sighting, Survey};

/// What stands between a node and the others, in the terms of RFC 3489 where it has them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NatKind {
    /// No one has seen it yet, or no witness has helped.
    #[default]
    Unknown,
    /// Nothing.
    None,
    /// A firewall that translates nothing.
    Firewall,
    /// A NAT that lets anyone use a mapping.
    FullCone,
    /// One that lets in the addresses that have been called, from any port.
    AddressRestricted,
    /// One of those two. Only a witness at an address that has not been called can tell which.
    Cone,
    /// One that lets in only the ports that have been called.
    PortRestricted,
    /// One that gives each destination another port.
    PortRandomizing,
    /// Something that lets no UDP through.
    UdpBlocked,
}

/// Whether an address is one that needs a NAT (RFC 1918 and RFC 6598).
pub fn is_private(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V4(ip) if ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]))
}

/// The ways in that have been made on purpose.
#[derive(Clone, Copy, Debug, Default)]
pub struct Openings {
    /// The operator has said where the node can be reached.
    pub is_advertised: bool,
    /// The router forwards this address.
    pub mapping: Option<SocketAddr>,
}

/// A node's view of itself from outside.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// Its kind of NAT.
    pub kind: NatKind,
    /// The router's mapping if that leads all the way out, and one address for each IP that it is
    /// seen at. Empty if it is seen as it is, and is not hidden.
    pub public: Vec<SocketAddr>,
    /// Strangers cannot call it.
    pub hidden: bool,
}

impl Findings {
    /// Works them out anew. `has_relay` says that the node reaches something by a relay.
    ///
    /// With no sighting, as while its links are down, a node holds to what it knew.
    pub fn revised(
        &self,
        survey: &Survey,
        (own, by_members): (&[SocketAddr], &[Sighting]),
        openings: Openings,
        has_relay: bool,
    ) -> Findings {
        let all: Vec<_> =
            by_members.iter().copied().chain(survey.sightings()).map(|it| it.seen_as).collect();
        let foreign: Vec<_> = all.iter().copied().filter(|it| !own.contains(it)).collect();
        let is_outermost = |mapping: &SocketAddr| {
            foreign.is_empty() && !is_private(mapping.ip())
                || foreign.iter().any(|it| it.ip() == mapping.ip())
        };
        let mapping = openings.mapping.filter(is_outermost);
        let is_opened = openings.is_advertised || mapping.is_some();

        let kind = match all.is_empty() {
            true if self.kind != NatKind::Unknown => self.kind,
            true if has_relay && !survey.is_busy() => NatKind::UdpBlocked,
            true => NatKind::Unknown,
            false => classify(survey, own, &foreign),
        };
        let is_shut = !foreign.is_empty() || !matches!(kind, NatKind::None | NatKind::Unknown);
        let hidden = !is_opened && (is_shut || all.is_empty() && (has_relay || self.hidden));

        let seen = match (&all[..], &foreign[..]) {
            ([], _) => &self.public,
            (_, []) if hidden => &all,
            _ => &foreign,
        };
        // Of several ports, the one that was named before stays, unless another is seen more often.
        let mut ranked = seen.clone();
        if kind == NatKind::PortRandomizing {
            ranked
                .extend(self.public.iter().filter(|old| seen.iter().any(|it| it.ip() == old.ip())));
        }
        ranked.sort_by_key(|it| {
            let count = seen.iter().filter(|other| *other == it).count().max(1);
            (it.ip(), std::cmp::Reverse(count), !self.public.contains(it))
        });
        ranked.dedup_by_key(|it| it.ip());
        ranked.retain(|it| Some(*it) != mapping);
        Findings { kind, public: mapping.into_iter().chain(ranked).collect(), hidden }
    }
}

fn classify(survey: &Survey, own: &[SocketAddr], foreign: &[SocketAddr]) -> NatKind {
    let is_kept = |seen: &SocketAddr| own.iter().any(|it| it.port() == seen.port());
    let is_shared = |seen: &SocketAddr| foreign.iter().filter(|other| *other == seen).count() > 1;
    // One changed port may be the work of a clash. Only if all are, and differ, is it the NAT's way.
    let randomizes = !foreign.iter().any(|seen| is_kept(seen) || is_shared(seen));
    match (foreign.len(), survey.passes_other_ports, survey.passes_other_addresses) {
        (0, Some(false), _) => NatKind::Firewall,
        (0, ..) => NatKind::None,
        (count, ..) if randomizes && (count > 1 || !survey.is_busy()) => NatKind::PortRandomizing,
        (_, Some(false), _) => NatKind::PortRestricted,
        (_, Some(true), Some(true)) => NatKind::FullCone,
        (_, Some(true), Some(false)) => NatKind::AddressRestricted,
        (_, Some(true), None) => NatKind::Cone,
        (_, None, _) => NatKind::Unknown,
    }
}
