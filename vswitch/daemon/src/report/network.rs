//! Networks, their members, and the hosts behind those.

use std::collections::BTreeMap;

use vswitch_api::Error;
use vswitch_api::network::{NetworkReport, Peer, PeerList, RemoteHost, Standing};
use vswitch_link::{LinkId, LinkStats};
use vswitch_overlay::membership::{Member, Routing};
use vswitch_overlay::{Adjacency, Tuning};
use vswitch_relay::BUILT_IN;

use crate::Daemon;
use crate::network::Node;

/// `networks` is how many this node is in.
fn network(node: &Node, networks: usize) -> NetworkReport {
    let (overlay, charter) = (&node.overlay, node.overlay.roster().charter());
    let own = overlay.roster().get(overlay.id()).map(|own| &own.admission);
    let Tuning { successors, long_links, demand_up, demand_down, demand_idle, flood_rate, lanes } =
        node.config.tuning;
    NetworkReport {
        network: node.name().to_owned(),
        name: node.name_of(overlay.id()),
        id: overlay.id().to_string(),
        address: own.and_then(|own| own.address).map(|address| address.to_string()),
        subnet: own.and_then(|own| own.subnet).map(|subnet| subnet.to_string()),
        routing: super::routing(charter.routing),
        reflector: overlay.reflector().map(|id| node.name_of(id)),
        shared: super::routing::settings(charter),
        warnings: super::routing::warnings(node, networks),
        standing: match overlay.standing() {
            vswitch_overlay::Standing::Member => Standing::Member,
            vswitch_overlay::Standing::Left => Standing::Left,
            vswitch_overlay::Standing::Revoked => Standing::Revoked,
            vswitch_overlay::Standing::StoodDown => Standing::StoodDown,
        },
        admin: overlay.credentials().is_admin(),
        listen: node.config.listen.to_string(),
        contacts: overlay.settings().contacts.iter().map(ToString::to_string).collect(),
        members: overlay.roster().size(),
        links: overlay.adjacencies().count(),
        successors,
        long_links,
        demand_up,
        demand_down,
        demand_idle,
        flood_rate,
        lanes,
        nat: super::nat::settings(&node.config.nat),
        refused: node.refusals.count,
        last_refusal: node.refusals.last.clone(),
        malformed: overlay.malformed(),
    }
}

/// `links` are the figures of every link with the member.
fn peer(node: &Node, member: &Member, adjacency: Option<&Adjacency>, links: &[LinkStats]) -> Peer {
    let sum = |figure: fn(&LinkStats) -> u64| links.iter().map(figure).sum::<u64>();
    let sent = sum(|link| link.sent_packets);
    let routing = Routing::of_application(node.routes.choice.usual).filter(|_| member.is_active());
    let heading = routing.and_then(|routing| node.routes.heading(routing, member.id));
    let next_hop = heading.map(|heading| heading.via.first().copied().unwrap_or(member.id));
    let mut planned =
        node.overlay.applications().iter().filter(|it| (1..BUILT_IN.start).contains(&it.number));
    let is_pinned =
        planned.any(|it| it.lib.locators().any(|(_, locator)| locator.member == member.id));
    let kind = adjacency.map(|it| it.role.name()).or(is_pinned.then_some("pinned"));
    let relay = adjacency.and_then(|it| super::relay(node, it.course));
    Peer {
        name: member.admission.name.clone(),
        id: member.id.to_string(),
        address: member.admission.address.map(|address| address.to_string()),
        admin: member.is_admin(),
        standing: match (&member.revocation, member.presence.left) {
            (Some(_), _) => Standing::Revoked,
            (None, true) => Standing::Left,
            (None, false) => Standing::Member,
        },
        link: kind
            .map_or("none", |_| if relay.is_some() { "relayed" } else { "direct" })
            .to_owned(),
        kind: kind.map(str::to_owned),
        next_hop: next_hop.map(|hop| node.name_of(hop)),
        remote: adjacency.filter(|_| relay.is_none()).map(|it| it.course.route.to_string()),
        relay,
        lanes: node.overlay.lanes_to(member.id).len(),
        rtt_ms: links.iter().map(|link| link.rtt).min().map(|rtt| rtt.as_micros() as f64 / 1000.0),
        loss: (sent > 0).then(|| sum(|link| link.lost_packets) as f64 / sent as f64),
        path_mtu: links.iter().map(|link| link.mtu).min(),
        tx_packets: sum(|link| link.tx_frames),
        tx_bytes: sum(|link| link.tx_bytes),
        rx_packets: sum(|link| link.rx_frames),
        rx_bytes: sum(|link| link.rx_bytes),
        error: node.overlay.trouble_with(member.id).map(str::to_owned),
    }
}

impl Daemon {
    pub(crate) fn network_report(&self, node: &Node) -> NetworkReport {
        network(node, self.config.networks.len())
    }

    pub(crate) fn networks(&self) -> Vec<NetworkReport> {
        self.config
            .networks
            .keys()
            .filter_map(|name| self.nodes.get(name).ok())
            .map(|node| self.network_report(node))
            .collect()
    }

    pub(super) fn link_stats(&self, node: &Node) -> BTreeMap<LinkId, LinkStats> {
        let all = self.crew.report().into_iter().flat_map(|report| report.links);
        all.filter(|it| it.network == node.id).map(|it| (it.link, it.stats)).collect()
    }

    pub(crate) fn peers(&self, request: &PeerList) -> Result<Vec<Peer>, Error> {
        let node = self.nodes.get(&request.network)?;
        let (overlay, stats, mut links) = (&node.overlay, self.link_stats(node), BTreeMap::new());
        for (link, member) in overlay.links() {
            links.entry(member).or_insert_with(Vec::new).extend(stats.get(&link).copied());
        }
        let adjacencies: BTreeMap<_, _> = overlay.adjacencies().map(|it| (it.peer, it)).collect();
        let others = overlay.roster().all().filter(|member| member.id != overlay.id());
        let mut peers: Vec<_> = others
            .filter(|member| request.all || member.is_active())
            .map(|it| {
                peer(
                    node,
                    it,
                    adjacencies.get(&it.id),
                    links.get(&it.id).map_or(&[], Vec::as_slice),
                )
            })
            .collect();
        peers.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(peers)
    }

    pub(crate) fn remote_hosts(&self, network: &str) -> Result<Vec<RemoteHost>, Error> {
        let (node, mut hosts) = (self.nodes.get(network)?, Vec::new());
        for (port, segment) in self.devices.segments(network) {
            let own = super::overlay::id_in(node, segment.application);
            let mut ips = BTreeMap::<_, Vec<_>>::new();
            for seen in segment.addresses(self.clock.ms()) {
                ips.entry((seen.vlan, seen.mac.to_bits())).or_default().push(seen.ip.to_string());
            }
            let remote = segment.hosts(self.clock.ms()).into_iter().filter(|(.., at)| *at != own);
            hosts.extend(remote.map(|(vlan, mac, at)| RemoteHost {
                port: port.name.clone(),
                vlan,
                mac: mac.to_string(),
                ips: ips.remove(&(vlan, mac.to_bits())).unwrap_or_default(),
                node: node.name_of(at),
            }));
        }
        Ok(hosts)
    }
}
