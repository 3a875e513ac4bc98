//! Calls the nodes with which a link is wanted, by each way in turn, until one answers.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use vswitch_link::NodeId;

use super::{Action, Overlay};
use crate::membership::Member;
use crate::{Contact, Role};

/// The tag of calls for links of the ring.
pub const RING_TAG: u64 = 0;

/// The head start that each way has on the next.
const STAGGER_MS: u64 = 100;
/// The head start that a node's own addresses have on TURN, and on members that could carry a call.
const TURN_HOLD_MS: u64 = 150;
const CARRIER_HOLD_MS: u64 = 500;
/// The head start that relays have for a hidden node. An early call could spoil its NAT's mapping.
const HIDDEN_HOLD_MS: u64 = 1000;
/// How many of a node's contacts are called through TURN.
const TURN_CONTACTS: usize = 2;
/// A node is called every second at first, and less often the longer it is away.
const RETRY_MS: (u64, u64) = (1000, 8000);
/// However many nodes are away, each adds this much to the pause between rounds.
const RETRY_PER_NODE_MS: u64 = 50;
/// How many of a full mesh's members are called at once, and for how long a round counts as a call. All
/// at once would make every handshake too slow to finish, and starve the links that exist.
const MESH_CALLS: usize = 2;
const ROUND_MS: u64 = 2500;

/// How to call a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Way {
    /// At this contact.
    Direct(Contact),
    /// The same, through this node's TURN server.
    Turn(Contact),
    /// Through this neighbour.
    Member(NodeId),
    /// At this address, as the lane with this number.
    Lane(SocketAddr, u8),
}

#[derive(Default)]
struct Attempt {
    since: u64,
    /// When this round began, the ways that it has tried, and when it may try the next.
    round_at: u64,
    tried: Vec<Way>,
    next_at: u64,
    failure: Option<String>,
}

pub struct Dialer {
    attempts: BTreeMap<NodeId, Attempt>,
    /// Where each node last was, as seen from here. Behind a NAT, that may be none of its contacts.
    hints: BTreeMap<NodeId, Contact>,
}

impl Dialer {
    pub fn new(hints: BTreeMap<NodeId, Contact>) -> Dialer {
        Dialer { attempts: BTreeMap::new(), hints }
    }

    pub fn can_call(&self, member: &Member) -> bool {
        let presence = &member.presence;
        !presence.contacts.is_empty() || presence.reach.hidden || self.knows(member.id)
    }

    /// Whether this node has had a direct link with `peer`.
    pub fn knows(&self, peer: NodeId) -> bool {
        self.hints.contains_key(&peer)
    }

    /// When the calls to `peer` began, if it is being called.
    pub fn since(&self, peer: NodeId) -> Option<u64> {
        self.attempts.get(&peer).map(|attempt| attempt.since)
    }

    pub fn failure(&self, peer: NodeId) -> Option<&str> {
        self.attempts.get(&peer)?.failure.as_deref()
    }

    /// Silence says least, so it does not replace another reason.
    pub fn note_failure(&mut self, peer: NodeId, reason: String) {
        if let Some(attempt) = self.attempts.get_mut(&peer)
            && (attempt.failure.is_none() || reason != vswitch_link::NO_ANSWER)
        {
            attempt.failure = Some(reason);
        }
    }

    pub fn note_address(&mut self, peer: NodeId, remote: SocketAddr) {
        self.hints.insert(peer, remote.into());
    }

    /// The node has answered, or has said where it is now, so any further call starts afresh.
    pub fn restart(&mut self, peer: NodeId) {
        self.attempts.remove(&peer);
    }
}

impl Overlay {
    /// The ways to call a member, best first, each with its earliest time in a round.
    fn ways_to(&self, member: &Member) -> Vec<(Way, u64)> {
        let (hint, reach) = (self.dialer.hints.get(&member.id), &member.presence.reach);
        // Another site may use this node's own private address.
        let is_new = |it: &&Contact| Some(*it) != hint && !self.settings.contacts.contains(it);
        let contacts = || hint.into_iter().chain(member.presence.contacts.iter().filter(is_new));

        let callable = contacts().filter(|_| !reach.hidden).take(TURN_CONTACTS).cloned();
        let turned = reach.turn.map(Contact::from).into_iter().chain(callable);
        let turned = turned.filter(|_| self.settings.reach.turn.is_some()).map(Way::Turn);
        let carried = self.carriers_to(member).into_iter().map(Way::Member);
        let direct = contacts().cloned().map(Way::Direct);

        let held = |hold| move |way| (way, hold);
        if !reach.hidden {
            let relayed = turned.map(held(TURN_HOLD_MS)).chain(carried.map(held(CARRIER_HOLD_MS)));
            return direct.map(held(0)).chain(relayed).collect();
        }
        let mut ways: Vec<_> = carried.chain(turned).map(held(0)).collect();
        let is_relayable = !ways.is_empty() || self.homes_of(member).next().is_some();
        ways.extend(direct.map(held(if is_relayable { HIDDEN_HOLD_MS } else { 0 })));
        ways
    }

    pub(super) fn dial_wanted(&mut self) {
        let now = self.alarm.now;
        let mut missing: Vec<_> = self
            .wanted
            .keys()
            .copied()
            .filter(|peer| !self.neighbours.contains_key(peer))
            .collect();
        self.dialer.attempts.retain(|peer, _| missing.binary_search(peer).is_ok());
        let least_pause = RETRY_PER_NODE_MS * missing.len() as u64;
        // Those that have waited longest go first. Of two that want each other, one comes to it sooner.
        let last_round = |peer: &NodeId| self.dialer.attempts.get(peer).map(|it| it.round_at);
        missing.sort_by_key(|peer| (last_round(peer), self.id.distance_to(*peer)));
        let is_mesh = |peer: &NodeId| self.wanted[peer] == Role::Mesh;
        let rounds = missing.iter().filter(|peer| is_mesh(peer)).filter_map(last_round);
        let mut mesh_calls = rounds.filter(|then| !self.alarm.reached(then + ROUND_MS)).count();
        for peer in missing {
            let is_paced = self.wanted[&peer] == Role::Mesh;
            let is_under_way =
                self.dialer.attempts.get(&peer).is_some_and(|it| now < it.round_at + ROUND_MS);
            if is_paced && !is_under_way && mesh_calls >= MESH_CALLS {
                self.alarm.set(now + ROUND_MS);
                continue;
            }
            let greeting = self.is_greeting(peer);
            let ways = self.roster.get(peer).map(|member| self.ways_to(member)).unwrap_or_default();
            let fresh = Attempt { since: now, round_at: now, ..Attempt::default() };
            let attempt = self.dialer.attempts.entry(peer).or_insert_with(|| {
                mesh_calls += usize::from(is_paced);
                fresh
            });
            if greeting || !self.alarm.reached(attempt.next_at) {
                continue;
            }
            let pause = ((attempt.round_at - attempt.since) / 8).clamp(RETRY_MS.0, RETRY_MS.1);
            let pause = if is_paced { pause.max(ROUND_MS) } else { pause };
            if ways.iter().all(|(way, _)| attempt.tried.contains(way))
                && self.alarm.reached(attempt.round_at + pause.max(least_pause))
            {
                (attempt.round_at, attempt.tried) = (now, Vec::new());
                mesh_calls += usize::from(is_paced);
            }
            let mut untried = ways.into_iter().filter(|(way, _)| !attempt.tried.contains(way));
            if let Some((way, _)) =
                untried.find(|(_, hold)| self.alarm.reached(attempt.round_at + hold))
            {
                attempt.tried.push(way.clone());
                attempt.next_at = self.alarm.set(now + STAGGER_MS);
                self.actions.push(Action::Dial {
                    way,
                    peer: Some(peer),
                    local: None,
                    tag: RING_TAG,
                });
            }
        }
    }
}
