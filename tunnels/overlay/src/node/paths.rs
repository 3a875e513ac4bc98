//! Pinned links: one for each pair of a locator here and a locator of an adjacent node.
//!
//! A pinned link carries frames only from the node that called, so the two ends need not agree on
//! locators, and it is alive exactly when that pair of addresses works.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use vswitch_link::{LinkId, NodeId};
use vswitch_relay::Locator;

use super::{Action, Adjacency, Overlay, Standing, Way};
use crate::Weighted;

const RETRY_MS: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path {
    /// Who must answer. An outside control plane names addresses, and any member may.
    peer: Option<NodeId>,
    local: Option<IpAddr>,
    remote: SocketAddr,
}

#[derive(Default)]
struct State {
    tag: u64,
    link: Option<(LinkId, NodeId)>,
    next_dial: u64,
    failure: Option<String>,
}

#[derive(Default)]
pub struct Paths {
    states: BTreeMap<Path, State>,
    last_tag: u64,
}

impl Paths {
    fn tagged(&mut self, tag: u64) -> Option<&mut State> {
        self.states.values_mut().find(|state| state.tag == tag && state.link.is_none())
    }

    /// Says whether the link is needed.
    pub fn adopt(&mut self, tag: u64, link: LinkId, member: NodeId) -> bool {
        self.tagged(tag)
            .map(|state| (state.link, state.failure) = (Some((link, member)), None))
            .is_some()
    }

    pub fn note_failure(&mut self, tag: u64, reason: String) {
        if let Some(state) = self.tagged(tag) {
            state.failure = Some(reason);
        }
    }

    pub fn release(&mut self, link: LinkId, reason: &str) {
        for state in
            self.states.values_mut().filter(|state| state.link.is_some_and(|own| own.0 == link))
        {
            (state.link, state.failure) = (None, Some(reason.to_owned()));
        }
    }

    /// The locator that a path gives, if it is alive.
    pub fn locator(&self, (path, weight): (Path, u32)) -> Option<Locator> {
        let (link, member) = self.states.get(&path)?.link?;
        Some(Locator { address: path.remote, weight, link, member })
    }
}

impl Overlay {
    /// The paths from this node's locators in `application` to `remotes`, with their weights.
    pub(super) fn paths_to(
        &self,
        application: u8,
        peer: Option<NodeId>,
        remotes: &[Weighted<SocketAddr>],
    ) -> Vec<(Path, u32)> {
        let own = self.settings.plans.get(&application).map_or(&[][..], |plan| &plan.locators);
        let mut paths = Vec::new();
        for &Weighted { address: remote, weight } in remotes {
            let usable = own.iter().filter(|local| local.address.is_ipv4() == remote.is_ipv4());
            let mut locals: Vec<_> =
                usable.map(|local| (Some(local.address), local.weight)).collect();
            if locals.is_empty() {
                locals.push((None, 1));
            }
            let path = |(local, share)| {
                (Path { peer, local, remote }, u32::from(weight) * u32::from(share))
            };
            paths.extend(locals.into_iter().map(path));
        }
        paths
    }

    /// A neighbour needs pinned links only if it or this node has named locators.
    pub(super) fn paths_to_neighbour(
        &self,
        Adjacency { peer, course, .. }: Adjacency,
    ) -> Vec<(Path, u32)> {
        let has_own = self.settings.plans.get(&0).is_some_and(|plan| !plan.locators.is_empty());
        match self.roster.get(peer).map_or(&[][..], |member| &member.presence.locators) {
            [] if has_own => {
                let remote = course.route.direct_remote().filter(|_| !course.is_relayed);
                self.paths_to(
                    0,
                    Some(peer),
                    remote.map(|address| Weighted { address, weight: 1 }).as_slice(),
                )
            }
            locators => self.paths_to(0, Some(peer), locators),
        }
    }

    /// Why the last call to a locator failed, if none of its paths is alive.
    pub fn trouble_at(&self, remote: SocketAddr) -> Option<&str> {
        let mut states = self.paths.states.iter().filter(|(path, _)| path.remote == remote);
        states.find_map(|(_, state)| state.failure.as_deref())
    }

    pub(super) fn review_paths(&mut self) {
        let ring = self.adjacencies().flat_map(|adjacency| self.paths_to_neighbour(adjacency));
        let planned = self.settings.plans.iter().flat_map(|(&number, plan)| {
            plan.nodes
                .values()
                .flat_map(|remotes| self.paths_to(number, None, remotes))
                .collect::<Vec<_>>()
        });
        let taking_part = self.standing() == Standing::Member;
        let wanted: BTreeSet<_> =
            ring.chain(planned).filter(|_| taking_part).map(|(path, _)| path).collect();

        let unwanted: Vec<_> =
            self.paths.states.extract_if(.., |path, _| !wanted.contains(path)).collect();
        for (link, _) in unwanted.into_iter().filter_map(|(_, state)| state.link) {
            self.close(link, "the locator is no longer in use");
        }
        for path @ Path { peer, local, remote } in wanted {
            let state = self.paths.states.entry(path).or_insert_with(|| {
                self.paths.last_tag += 1;
                State { tag: self.paths.last_tag, ..State::default() }
            });
            if state.link.is_none() && self.alarm.reached(state.next_dial) {
                self.actions.push(Action::Dial {
                    way: Way::Direct(remote.into()),
                    peer,
                    local,
                    tag: state.tag,
                });
                state.next_dial = self.alarm.set(self.alarm.now + RETRY_MS);
            }
        }
    }
}
