//! What `net check` says: this node's NAT, its addresses, and why any peer is relayed.

use vswitch_api::nat::{self as api, FoundAddress, HinderedPeer, NatReport};
use vswitch_link::{Course, Route};
use vswitch_nat::discovery::{NatKind, Observer};
use vswitch_nat::{Obstacle, SEARCH_PROBES, SEARCH_SOCKETS};

use crate::Daemon;
use crate::config::NatSettings;
use crate::network::{MapState, Node, TurnState, sightings};

pub(super) fn settings(it: &NatSettings) -> api::NatSettings {
    let NatSettings { port_mapping, birthday, relay, relay_limit, .. } = *it;
    let stun = it.stun.iter().map(ToString::to_string).collect();
    let turn = it.turn.iter().map(ToString::to_string).collect();
    api::NatSettings { stun, turn, port_mapping, birthday, relay, relay_limit }
}

/// The relay of a link, if it has one.
pub fn relay(node: &Node, course: Course) -> Option<String> {
    course.is_relayed.then(|| match course.route {
        Route::Member { carrier, .. } => node.name_of(carrier),
        Route::Turn { .. } | Route::Direct { .. } => "TURN".to_owned(),
    })
}

/// What has failed of the servers that were named, and of a mapping that once worked.
pub(super) fn troubles(Node { nat, config, .. }: &Node) -> Vec<String> {
    let mut troubles = Vec::new();
    if let Some(TurnState::Failed(why)) = nat.turn() {
        troubles.push(format!(
            "TURN server {why}; trying again, and `vswitch net set --turn` changes it"
        ));
    }
    if let Some(MapState::Failed { why, was_mapped: true }) = nat.mapping() {
        troubles.push(format!("the port mapping is lost: {why}; trying again"));
    }
    let is_silent = |address: &_| nat.survey.silent_servers().any(|it| it == *address);
    for (server, addresses) in
        nat.lookups.iter().flatten().filter(|it| config.nat.stun.contains(&it.0))
    {
        match addresses {
            Ok(all) if all.iter().all(is_silent) => {
                troubles.push(format!("STUN server {server} does not answer"))
            }
            Ok(_) => {}
            Err(why) => troubles.push(format!("STUN server: {why}")),
        }
    }
    troubles
}

fn describe(kind: NatKind) -> (api::NatKind, &'static str) {
    use api::NatKind as Shown;
    match kind {
        NatKind::Unknown => (
            Shown::Unknown,
            "No member or server has helped to tell. Link with a member, or name a server with `vswitch net set --stun`.",
        ),
        NatKind::None => (Shown::None, "Others see this node at its own address, and can call it."),
        NatKind::Firewall => (
            Shown::Firewall,
            "Its address is not translated, but a firewall lets in only answers. Hole punching gets through.",
        ),
        NatKind::FullCone => (
            Shown::FullCone,
            "The NAT keeps one outside port, and lets anyone use it. Links can be direct with any peer.",
        ),
        NatKind::AddressRestricted => (
            Shown::AddressRestricted,
            "The NAT keeps one outside port, and lets in the addresses that have been called. Links can be direct with any peer.",
        ),
        NatKind::Cone => (
            Shown::Cone,
            "The NAT is full-cone or address-restricted, so links can be direct with any peer. A STUN server with two addresses would tell which.",
        ),
        NatKind::PortRestricted => (
            Shown::PortRestricted,
            "The NAT keeps one outside port, and lets in only answers. Hole punching gets through, and a birthday search if the peer's NAT picks ports at random.",
        ),
        NatKind::PortRandomizing => (
            Shown::PortRandomizing,
            "The NAT picks another port for each destination. Links can be direct unless the peer's does too, but may need a birthday search.",
        ),
        NatKind::UdpBlocked => (
            Shown::UdpBlocked,
            "No UDP packet of this node's has been seen outside. Links need TURN over TCP or TLS.",
        ),
    }
}

/// An obstacle's name, what it is, and its remedy.
fn explain(obstacle: Obstacle, node: &Node, peer: &str) -> (&'static str, String, String) {
    let (network, port) = (node.name(), node.config.listen.port());
    let open = format!(
        "At either site, turn on PCP, NAT-PMP or UPnP in the router, or forward the links' UDP port ({port} here) and \
         give its address to `vswitch net set {network} --advertise`. IPv6 at both would do as well."
    );
    let wait = "None yet: check again in half a minute.".to_owned();
    let random = "One of the two NATs picks ports at random";
    let search_off = |at: &str| {
        let remedy = format!("Run `vswitch net set {network} --birthday on` on {at}. {open}");
        ("search-off", format!("{random}, and {at} has birthday searches off."), remedy)
    };
    let blocked = |at: &str| {
        (
            "udp-blocked",
            format!("No UDP packet from {at} has been seen outside its network."),
            format!("Let UDP out of the network of {at}."),
        )
    };
    match obstacle {
        Obstacle::Trying => ("trying", "Hole punching has only just begun.".into(), wait),
        Obstacle::Narrow => (
            "narrow",
            "A direct path passes small packets, and drops those of 1,200 bytes, which QUIC needs.".into(),
            "Raise the MTU of that path, or find the filter that drops them.".into(),
        ),
        Obstacle::Failed => (
            "failed",
            "A direct path has just failed, in one direction or both.".into(),
            "It is tried again by itself. If this lasts, look for a new filter or route between the sites.".into(),
        ),
        Obstacle::BlockedHere => blocked("this node"),
        Obstacle::BlockedThere => blocked(peer),
        Obstacle::BothRandomize => ("both-randomize", "Both NATs pick ports at random, so neither end can find the other's.".into(), open),
        Obstacle::SearchOffHere => search_off("this node"),
        Obstacle::SearchOffThere => search_off(peer),
        Obstacle::Searching => ("searching", format!("{random}, and a birthday search is under way."), wait),
        Obstacle::SearchFailed => (
            "search-failed",
            format!("{random}, and {SEARCH_PROBES} probes hit none of {SEARCH_SOCKETS} open ones. The search is repeated."),
            open,
        ),
        Obstacle::NoAnswer => ("no-answer", "Probes to all its addresses go unanswered, so something between the two drops them.".into(), open),
    }
}

fn addresses(node: &Node) -> Vec<FoundAddress> {
    let (Node { nat, overlay, config, .. }, mut all) = (node, Vec::new());
    let mut add = |address: &dyn ToString, source: &str, by: Option<String>| {
        let found = FoundAddress { address: address.to_string(), source: source.to_owned(), by };
        let is_known =
            |it: &FoundAddress| (&it.address, &it.source) == (&found.address, &found.source);
        all.extend((!all.iter().any(is_known)).then_some(found));
    };
    config.advertise.iter().for_each(|contact| add(contact, "advertised", None));
    if let Some(MapState::Mapped { address, protocol }) = nat.mapping() {
        add(&address, "mapping", Some(protocol.to_owned()));
    }
    for sighting in sightings(overlay).into_iter().chain(nat.survey.sightings()) {
        match sighting.by {
            Observer::Member(member, _) => {
                add(&sighting.seen_as, "member", Some(node.name_of(member)))
            }
            Observer::Server(server) => add(&sighting.seen_as, "stun", Some(server.to_string())),
        }
    }
    nat.own.iter().for_each(|own| add(own, "local", None));
    if let Some(TurnState::Allocated { relayed, server }) = nat.turn() {
        add(&relayed, "turn", Some(server));
    }
    all
}

fn notes(node: &Node) -> Vec<String> {
    let (findings, mut notes) = (&node.nat.findings, troubles(node));
    match node.nat.mapping() {
        Some(MapState::Failed { why, was_mapped: false }) if findings.kind != NatKind::None => {
            notes.push(format!("no port mapping: {why}"))
        }
        Some(MapState::Mapped { address, .. }) if !findings.public.contains(&address) => {
            notes.push(format!(
                "the mapping {address} lies behind a second NAT, so it does not help"
            ));
        }
        _ => {}
    }
    let has_turn = node.overlay.settings().reach.turn.is_some();
    if findings.hidden && node.overlay.homes().is_empty() && !has_turn {
        notes.push(
            "no member that anyone can call relays for this node, and it has no TURN server"
                .to_owned(),
        );
    }
    notes
}

impl Daemon {
    pub(crate) fn check(&self, node: &Node) -> NatReport {
        let obstacles = self.crew.report().into_iter().flat_map(|report| report.links);
        let obstacles: Vec<_> = obstacles.filter(|it| it.network == node.id).collect();
        let relayed = node.overlay.adjacencies().filter_map(|adjacency| {
            let obstacle = obstacles.iter().find(|it| it.link == adjacency.link)?.obstacle?;
            let name = node.name_of(adjacency.peer);
            let (reason, why, remedy) = explain(obstacle, node, &name);
            Some(HinderedPeer {
                name,
                relay: relay(node, adjacency.course),
                reason: reason.to_owned(),
                why,
                remedy,
            })
        });
        let unlinked = node.overlay.roster().members().filter_map(|member| {
            Some(HinderedPeer {
                name: member.admission.name.clone(),
                relay: None,
                reason: "no-link".to_owned(),
                why: format!("Calls to it fail: {}.", node.overlay.trouble_with(member.id)?),
                remedy: "See that it runs. Two nodes behind NATs need a member that both can call and that relays, or a TURN server.".to_owned(),
            })
        });
        let mut peers: Vec<_> = relayed.chain(unlinked).collect();
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        let (kind, meaning) = describe(node.nat.findings.kind);
        NatReport {
            network: node.name().to_owned(),
            kind,
            meaning: meaning.to_owned(),
            reachable: !node.nat.findings.hidden
                && (kind != api::NatKind::Unknown || !node.nat.findings.public.is_empty()),
            addresses: addresses(node),
            homes: node.overlay.homes().iter().map(|&home| node.name_of(home)).collect(),
            notes: notes(node),
            peers,
        }
    }
}
