//! Calls the nodes with which a link is wanted, at each of their contacts in turn, until one answers.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use vswitch_link::NodeId;

use super::{Action, Overlay};
use crate::Contact;
use crate::membership::Member;

/// The tag of calls for links of the ring.
pub const RING_TAG: u64 = 0;

/// The head start that each contact has on the next.
const STAGGER_MS: u64 = 100;
/// A node is called every second at first, and less often the longer it is away.
const RETRY_MS: (u64, u64) = (1000, 8000);
/// However many nodes are away, each adds this much to the pause between rounds.
const RETRY_PER_NODE_MS: u64 = 50;

struct Attempt {
    since: u64,
    next_contact: usize,
    next_at: u64,
    failure: Option<String>,
}

pub struct Dialer {
    attempts: BTreeMap<NodeId, Attempt>,
    /// Where each node last was, as seen from here. Behind a NAT, that is none of its contacts.
    hints: BTreeMap<NodeId, Contact>,
}

impl Dialer {
    pub fn new(hints: BTreeMap<NodeId, Contact>) -> Dialer {
        Dialer { attempts: BTreeMap::new(), hints }
    }

    pub fn can_call(&self, member: &Member) -> bool {
        !member.presence.contacts.is_empty() || self.hints.contains_key(&member.id)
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

    pub fn succeed(&mut self, peer: NodeId, remote: SocketAddr) {
        self.attempts.remove(&peer);
        self.hints.insert(peer, remote.into());
    }

    /// The node has said where it is now, so it is worth calling at once.
    pub fn restart(&mut self, peer: NodeId) {
        self.attempts.remove(&peer);
    }
}

impl Overlay {
    pub(super) fn dial_wanted(&mut self) {
        let now = self.alarm.now;
        let missing: Vec<_> = self
            .wanted
            .keys()
            .copied()
            .filter(|peer| !self.neighbours.contains_key(peer))
            .collect();
        self.dialer.attempts.retain(|peer, _| missing.binary_search(peer).is_ok());
        let least_pause = RETRY_PER_NODE_MS * missing.len() as u64;
        for peer in missing {
            let greeting = self.is_greeting(peer);
            let fresh = Attempt { since: now, next_contact: 0, next_at: now, failure: None };
            let attempt = self.dialer.attempts.entry(peer).or_insert(fresh);
            if greeting || !self.alarm.reached(attempt.next_at) {
                continue;
            }
            let hint = self.dialer.hints.get(&peer);
            let published =
                self.roster.get(peer).into_iter().flat_map(|member| &member.presence.contacts);
            let contacts: Vec<_> =
                hint.into_iter().chain(published.filter(|&other| Some(other) != hint)).collect();
            if let Some(&contact) = contacts.get(attempt.next_contact) {
                let (contact, peer) = (contact.clone(), Some(peer));
                self.actions.push(Action::Dial { contact, peer, local: None, tag: RING_TAG });
            }
            let pause = ((now - attempt.since) / 8).clamp(RETRY_MS.0, RETRY_MS.1).max(least_pause);
            (attempt.next_contact, attempt.next_at) = match attempt.next_contact + 1 {
                next if next < contacts.len() => (next, now + STAGGER_MS),
                _ => (0, now + pause),
            };
            self.alarm.reached(attempt.next_at);
        }
    }
}
