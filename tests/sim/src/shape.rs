//! The overlay as seen from outside, all at once.

use std::collections::BTreeSet;

use vswitch_overlay::Standing;
use vswitch_relay::INITIAL_TTL;

use crate::Network;

/// Longer than a node waits for a long link's answer, or keeps a link that no one wants.
const QUIET_MS: u64 = 2500;
const SETTLE_STEP_MS: u64 = 250;
const SETTLE_LIMIT_MS: u64 = 120_000;

impl Network {
    /// The machines that are running and take part.
    pub fn members(&self) -> Vec<usize> {
        let takes_part = |&machine: &usize| {
            let process = self.machines[machine].process();
            process.is_some_and(|process| process.overlay.standing() == Standing::Member)
        };
        (0..self.machines.len()).filter(takes_part).collect()
    }

    /// The members on each side of the partition, clockwise. Without a partition there is one side.
    pub fn rings(&self) -> Vec<Vec<usize>> {
        let side = |machine: usize| self.links.underlay.stations[machine].side;
        let mut members = self.members();
        members.sort_by_key(|&machine| (side(machine), self.id(machine)));
        members.chunk_by(|&one, &other| side(one) == side(other)).map(<[_]>::to_vec).collect()
    }

    /// Every ordered pair of members that no partition divides.
    pub fn pairs(&self) -> Vec<(usize, usize)> {
        let mut pairs = Vec::new();
        for ring in self.rings() {
            for &from in &ring {
                pairs.extend(ring.iter().filter(|&&to| to != from).map(|&to| (from, to)));
            }
        }
        pairs
    }

    /// The machines to which this one has a link that is in its routes and works.
    pub fn neighbours(&self, machine: usize) -> Vec<usize> {
        let adjacencies = self.overlay(machine).adjacencies();
        adjacencies.filter_map(|adjacency| self.links.carries_to(adjacency.link)).collect()
    }

    /// Every such link, with its lower machine first.
    pub fn edges(&self) -> BTreeSet<(usize, usize)> {
        let edges_of = |one: usize| {
            self.neighbours(one).into_iter().map(move |other| (one.min(other), one.max(other)))
        };
        self.members().into_iter().flat_map(edges_of).collect()
    }

    /// The machines on a frame's way by the present tables, both ends included, if it gets there.
    pub fn route(&self, from: usize, to: usize) -> Option<Vec<usize>> {
        let (tables, target) = (&self.machines[from].process()?.tables, self.id(to));
        let mut number = tables.choice.usual;
        let stops = tables.application(number)?.rib.stops(target);
        let (mut route, mut here, mut stops) = (vec![from], from, stops.iter());
        while here != to && route.len() <= INITIAL_TTL.into() {
            let tables = &self.machines[here].process()?.tables;
            let link = |number, target| {
                let application = tables.application(number)?;
                Some(application.lib.pick(*application.rib.next_hops(target).first()?, 0)?.link)
            };
            let chosen = link(number, stops.next().copied().unwrap_or(target));
            if chosen.is_none() {
                (number, stops) = (0, [].iter());
            }
            here = self.links.carries_to(chosen.or_else(|| link(0, target))?)?;
            route.push(here);
        }
        (here == to).then_some(route)
    }

    /// How long a frame takes on that way, without jitter.
    pub fn route_ms(&self, from: usize, to: usize) -> Option<u64> {
        let route = self.route(from, to)?;
        Some(route.windows(2).map(|leg| self.links.underlay.delay(leg[0], leg[1])).sum())
    }

    /// Whether each member has a link into every arc, from 2^i to 2^(i+1) IDs on, that has a member.
    pub fn has_all_fingers(&self) -> bool {
        let members = self.members();
        members.iter().all(|&machine| {
            let arc = |other: &usize| self.id(machine).distance_to(self.id(*other)).checked_ilog2();
            let arcs =
                |all: &[usize]| all.iter().filter_map(arc).fold(0u64, |arcs, it| arcs | 1 << it);
            arcs(&self.neighbours(machine)) == arcs(&members)
        })
    }

    /// Whether the members on each side agree on the roster, route over no dead link, and each have
    /// links to all their successors and their predecessor.
    pub fn is_whole(&self) -> bool {
        self.rings().iter().all(|ring| {
            let digest = self.overlay(ring[0]).roster().digest();
            ring.iter().enumerate().all(|(place, &machine)| {
                let (overlay, neighbours) = (self.overlay(machine), self.neighbours(machine));
                let ahead = (1..=overlay.settings().tuning.successors).chain([ring.len() - 1]);
                let mut needed = ahead.map(|places| ring[(place + places) % ring.len()]);
                needed.all(|other| other == machine || neighbours.contains(&other))
                    && neighbours.len() == overlay.adjacencies().count()
                    && overlay.roster().digest() == digest
            })
        })
    }

    /// Runs until the network [is whole](Network::is_whole) and its links have stopped changing.
    ///
    /// # Panics
    ///
    /// If that takes two minutes of virtual time.
    pub fn settle(&mut self) {
        let start = self.now_ms;
        loop {
            self.run_for(SETTLE_STEP_MS);
            let changed = self.link_changes().last().map_or(0, |change| change.at_ms);
            if self.now_ms >= changed.max(start) + QUIET_MS && self.is_whole() {
                return;
            }
            assert!(
                self.now_ms < start + SETTLE_LIMIT_MS,
                "the network does not settle: whole is {}, and the last change was {:?}",
                self.is_whole(),
                self.link_changes().last(),
            );
        }
    }
}
