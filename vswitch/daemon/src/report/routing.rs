//! How a network routes, and by which paths.

use vswitch_api::Error;
use vswitch_api::routing::{self as api, Path, RouteList, RouteReport, SharedSettings, VniRouting};
use vswitch_link::NodeId;
use vswitch_overlay::membership::{Charter, Routing};

use crate::Daemon;
use crate::network::{Heading, Node};

pub fn routing(routing: Routing) -> api::Routing {
    match routing {
        Routing::Ring => api::Routing::Ring,
        Routing::Mesh => api::Routing::Mesh,
        Routing::Delay => api::Routing::Delay,
        Routing::Race => api::Routing::Race,
        Routing::Chord => api::Routing::Chord,
    }
}

fn unit(routing: Routing) -> &'static str {
    match routing {
        Routing::Delay => "ms",
        Routing::Race => "rank",
        Routing::Ring | Routing::Mesh | Routing::Chord => "links",
    }
}

pub(super) fn settings(charter: &Charter) -> SharedSettings {
    let (race_alpha, race_beta) = charter.race_weights();
    let vnis = charter.vni_routing.iter();
    SharedSettings {
        vni_routing: vnis.map(|(&vni, &it)| VniRouting { vni, routing: routing(it) }).collect(),
        race_alpha,
        race_beta,
        race_period: charter.race_period_ms,
        race_relays: charter.race_relays,
        stabilize: charter.stabilize_ms,
        proximity: charter.proximity,
        pool: charter.pool.map(|pool| pool.to_string()),
        lease_time: charter.lease_seconds,
        link_rate: charter.link_rate,
        link_delay: charter.link_delay_ms,
        max_links: charter.max_links,
        max_networks: charter.max_networks,
    }
}

/// `networks` is how many this node is in.
pub(super) fn warnings(node: &Node, networks: usize) -> Vec<String> {
    let (charter, members) = (node.overlay.roster().charter(), node.overlay.roster().size());
    let outgrown = Routing::ALL.into_iter().filter(|&it| charter.uses(it)).filter_map(|it| {
        let trouble = match charter.obstacle(it, members) {
            Some(why) => format!("{why}, so the ring routes in its place"),
            None if members > it.size() => format!(
                "routing {it} is meant for up to {} members, and there are {members}",
                it.size()
            ),
            None => return None,
        };
        Some(format!("{trouble}; an admin can choose another with `vswitch net set --routing`"))
    });
    let crowded = charter.max_networks.filter(|&cap| networks > cap).map(|cap| {
        format!("max_networks is {cap}, and this node is in {networks} networks; leave some")
    });
    outgrown.chain(crowded).collect()
}

pub fn path(node: &Node, Heading { via, is_whole: whole }: Heading, cost: Option<f64>) -> Path {
    Path { via: via.iter().map(|&stop| node.name_of(stop)).collect(), whole, cost }
}

/// The path that frames take to a member, and the next best.
pub fn paths(node: &Node, routing: Routing, to: NodeId) -> [Option<Path>; 2] {
    let Some(heading) = node.routes.heading(routing, to) else { return [None, None] };
    let [chosen, second] =
        node.overlay.explain(routing, to).map(|it| it.filter(|_| heading.is_whole));
    let cost = match chosen {
        Some(chosen) => chosen.cost.filter(|_| chosen.stops == heading.via),
        None => (heading.is_whole && unit(routing) == "links").then_some(1.0),
    };
    let second = second.map(|it| path(node, Heading { via: it.stops, is_whole: true }, it.cost));
    [Some(path(node, heading, cost)), second]
}

impl Daemon {
    pub(crate) fn route_list(&self, request: &RouteList) -> Result<Vec<RouteReport>, Error> {
        let node =
            self.nodes.get(request.network.as_deref().map_or_else(|| self.nodes.sole(), Ok)?)?;
        let mut members: Vec<_> = node.overlay.roster().clockwise(node.overlay.id()).collect();
        members.sort_by_key(|member| &member.admission.name);
        let report = |by: Routing, to: NodeId| {
            let ([path, runner_up], history) =
                (paths(node, by, to), node.routes.histories.get(&(by, to)));
            RouteReport {
                routing: routing(by),
                name: node.name_of(to),
                id: to.to_string(),
                path,
                runner_up,
                unit: unit(by).to_owned(),
                moved_seconds_ago: history
                    .map(|it| (self.clock.ms() - it.moved_at) as f64 / 1000.0),
                moves: history.map_or(0, |it| it.moves),
            }
        };
        let each = |by| members.iter().map(move |member| report(by, member.id));
        Ok(node.routes.routings().flat_map(each).collect())
    }
}
