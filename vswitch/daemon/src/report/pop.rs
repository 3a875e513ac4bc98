//! PoPs, the policies that start at this one, and its paths.

use vswitch_api::policy::{self as api, PathReport, PolicyReport, PolicyState, Protocol};
use vswitch_api::pop::{Gateway, OwnPop, PopReport};
use vswitch_link::NodeId;
use vswitch_packet::layout::protocol;
use vswitch_tunnelless::{Card, Family, Figures, Metric, Policy, Route, Selector, State, Way};

use crate::network::Node;

fn texts(all: &[impl ToString]) -> Vec<String> {
    all.iter().map(ToString::to_string).collect()
}

pub fn names(node: &Node, pops: &[NodeId]) -> Vec<String> {
    pops.iter().map(|&pop| node.name_of(pop)).collect()
}

fn own(node: &Node) -> Option<OwnPop> {
    let (settings, site, pop) =
        (node.config.pop.as_ref()?, node.config.site()?, node.pop.as_ref()?);
    let gateway = |&ip| Gateway {
        mac: pop.gateway_mac(ip).map(|it| it.to_string()),
        address: format!("{ip}"),
    };
    Some(OwnPop {
        bridge: settings.bridge.clone(),
        uplink: settings.uplink.clone(),
        mac: site.mac.to_string(),
        gateways: settings.gateways.iter().map(gateway).collect(),
        flow_timeout: settings.flow_timeout,
    })
}

pub fn pops(node: &Node) -> Vec<PopReport> {
    let report = |id: NodeId, card: &Card, own| PopReport {
        name: node.name_of(id),
        id: id.to_string(),
        addresses: texts(&card.addresses),
        subnets: texts(&card.subnets),
        own,
    };
    let (id, others) = (node.overlay.id(), node.overlay.roster().clockwise(node.overlay.id()));
    let others =
        others.filter_map(|member| Some(report(member.id, member.presence.pop.as_ref()?, None)));
    let mut all: Vec<_> =
        others.chain(node.config.pop.iter().map(|pop| report(id, &pop.card, own(node)))).collect();
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all
}

pub fn policy_id(node: &Node, number: u64) -> String {
    format!("{}:{number}", node.name_of(node.overlay.id()))
}

pub fn policy_state(state: State) -> PolicyState {
    match state {
        State::InForce => PolicyState::InForce,
        State::Changing => PolicyState::Changing,
        State::Waiting => PolicyState::Waiting,
    }
}

fn policy(node: &Node, number: u64, policy: &Policy) -> Option<PolicyReport> {
    let standing = node.pop.as_ref()?.standing(number, node.overlay.roster())?;
    let Selector { subnets: [src, dst], protocol, ports: [sport, dport] } = policy.selector;
    let (pops, metric) = match &policy.route {
        Route::Fixed(pops) => (pops, None),
        Route::Auto(_, metric) => (&standing.pops, Some(metric)),
    };
    Some(PolicyReport {
        id: policy_id(node, number),
        src: src.to_string(),
        dst: dst.to_string(),
        proto: match protocol {
            None => Protocol::Any,
            Some(protocol::TCP) => Protocol::Tcp,
            Some(_) => Protocol::Udp,
        },
        sport,
        dport,
        priority: policy.priority,
        path: names(node, pops),
        metric: metric.map(|metric| match metric {
            Metric::Delay => api::Metric::Delay,
            Metric::Jitter => api::Metric::Jitter,
            Metric::Loss => api::Metric::Loss,
            Metric::Throughput => api::Metric::Throughput,
        }),
        state: policy_state(standing.state),
        reason: standing.reason,
        local_id: standing.label,
        flows: standing.flows,
        packets: standing.packets,
        unsteered_flows: standing.unsteered,
    })
}

pub fn policies(node: &Node) -> Vec<PolicyReport> {
    node.config.policies.all().iter().filter_map(|(&number, it)| policy(node, number, it)).collect()
}

/// A path's report, from its figures and their age in milliseconds.
pub fn path_figures(node: &Node, way: &Way, last: Option<(Figures, u64)>) -> PathReport {
    let (figures, mut schedules) =
        (last.map(|it| it.0), node.config.pop.iter().flat_map(|pop| &pop.schedules));
    PathReport {
        path: names(node, &way.pops),
        ipv6: way.family == Family::V6,
        delay_ms: figures.and_then(|it| it.delay_ms),
        jitter_ms: figures.and_then(|it| it.jitter_ms),
        loss: figures.map(|it| it.loss),
        throughput_mbps: figures.and_then(|it| Some(it.throughput? / 1e6)),
        age_seconds: last.map(|(_, ms)| ms / 1000),
        every: schedules.find(|it| it.way == *way).map(|it| it.every_seconds),
    }
}

pub fn measured_paths(node: &Node, now_ms: u64) -> Vec<PathReport> {
    let known = node.pop.as_ref().map(|pop| pop.paths()).unwrap_or_default();
    let scheduled = node.config.pop.iter().flat_map(|pop| &pop.schedules).map(|it| &it.way);
    let ways = known.keys().copied().chain(scheduled.filter(|way| !known.contains_key(way)));
    let last = |way| known.get(way).map(|&(figures, then)| (figures, now_ms.saturating_sub(then)));
    let mut all: Vec<_> = ways.map(|way| path_figures(node, way, last(way))).collect();
    all.sort_by(|one, other| one.path.cmp(&other.path));
    all
}

/// What needs an operator's attention.
pub(super) fn warnings(node: &Node) -> Vec<String> {
    let (Some(settings), Some(pop)) = (&node.config.pop, &node.pop) else { return Vec::new() };
    let silent = settings.gateways.iter().filter(|&&gateway| pop.gateway_mac(gateway).is_none());
    let mut warnings: Vec<_> = silent
        .map(|ip| format!("the gateway {ip} does not answer on {}", settings.uplink))
        .collect();
    if let Some((ip, other)) = node.overlay.roster().rival_pop(node.overlay.id(), &settings.card) {
        warnings.push(format!(
            "{ip} is an address of the PoP {} too; change it with `vswitch pop set`",
            other.admission.name
        ));
    }
    let waiting =
        node.config.policies.all().keys().filter(|&&number| !pop.is_in_force(number)).count();
    warnings.extend(
        (waiting > 0).then(|| {
            format!("{waiting} policies are not in force; `vswitch policy list` says why")
        }),
    );
    warnings
}
