//! Chord's routes, as ranges of keys. A key belongs to the first node at or after it.

use vswitch_link::NodeId;

use crate::membership::Roster;

/// What passing through a node costs. It keeps a LAN's noise from choosing longer routes.
const HOP_US: f64 = 1000.0;

/// Whether two delays are far enough apart to act on.
pub fn differ(one_us: u64, other_us: u64) -> bool {
    one_us.abs_diff(other_us) > 1000 + one_us.min(other_us) / 8
}

/// Each range's first key and next hop, for a node whose `neighbours` are given clockwise, with
/// their delays if those are to count.
pub fn draw(
    own: NodeId,
    neighbours: &[(NodeId, Option<u64>)],
    roster: &Roster,
) -> Vec<(NodeId, NodeId)> {
    let after = |node: NodeId| NodeId(node.0.wrapping_add(1));
    let known: Vec<_> = neighbours.iter().filter_map(|it| it.1).collect();
    let mean_us = known.iter().sum::<u64>() as f64 / known.len().max(1) as f64;
    let spacing = u64::MAX as f64 / roster.size().max(1) as f64;
    let mut ranges = Vec::from_iter(neighbours.first().map(|first| (after(own), first.0)));
    for (place, &(node, _)) in neighbours.iter().enumerate() {
        let Some(&(next, _)) = neighbours.get(place + 1) else { break };
        if roster.clockwise(node).next().is_some_and(|member| member.id == next) {
            ranges.push((after(node), next));
            continue;
        }
        // Any neighbour short of the keys brings them nearer. Chord then takes about half a hop
        // for each doubling of the distance that is left.
        let middle = NodeId(node.0.wrapping_add(node.distance_to(next) / 2));
        let cost = |&(hop, delay_us): &(NodeId, Option<u64>)| {
            let hops_left = (1.0 + hop.distance_to(middle) as f64 / spacing).log2() / 2.0;
            delay_us.map_or(mean_us, |us| us as f64) + hops_left * (mean_us + HOP_US)
        };
        let best =
            neighbours[..=place].iter().min_by(|one, other| cost(one).total_cmp(&cost(other)));
        ranges.extend(best.map(|hop| (after(node), hop.0)));
    }
    ranges.push((after(neighbours.last().map_or(own, |last| last.0)), own));
    ranges
}
