//! Keeps every member's roster the same.
//!
//! News goes to every neighbour that is not known to have it. Whatever that misses is found by
//! comparing hashes: on each new link, and with one neighbour every few seconds.

use std::collections::BTreeSet;

use vswitch_link::{LinkId, MAX_MESSAGE, NodeId};
use vswitch_relay::Vni;

use super::{Action, Now, Overlay, Standing};
use crate::Weighted;
use crate::membership::{Fact, MAX_CONTACTS, Presence, Rejection, Statement};
use crate::message::Message;

/// News waits this long, for more news and to see who else brings it.
const BATCH_MS: u64 = 20;
const COMPARE_MS: u64 = 5000;
/// A node changes its presence no more often than this, but for a few times while it finds its NAT.
const PRESENCE_MS: u64 = 1000;
const PRESENCE_BURST_MS: u64 = 3 * PRESENCE_MS;
const MAX_LEAVES: usize = 2048;
/// A VLAN's 12 bits above a MAC's 48.
const LEAF_BITS: u32 = 60;

#[derive(Default)]
pub struct Gossip {
    /// Each with the neighbours that have it.
    news: Vec<(Statement, Vec<NodeId>)>,
    /// The roster was mended from one neighbour, so the others should compare theirs.
    mended: bool,
    /// The roster has been compared with a neighbour's since the start. A new member's is short.
    pub has_caught_up: bool,
    tell_at: Option<u64>,
    compare_at: u64,
    presence_at: u64,
}

impl Overlay {
    /// Takes in and spreads statements that this node has made as an admin, and stored.
    pub fn announce(&mut self, statements: Vec<Statement>, now: Now) {
        self.advance(now);
        self.hear(statements, None, true);
    }

    /// Tells the network that this node leaves it for good.
    pub fn leave(&mut self, now: Now) {
        self.advance(now);
        if self.standing() == Standing::Member {
            self.publish(Presence { left: true, ..Presence::default() });
            self.tell();
        }
    }

    /// Tells a neighbour the hosts that are behind this node, each a VLAN above a MAC.
    pub fn tell_leaves(&mut self, peer: NodeId, vni: u32, mut hosts: Vec<u64>) {
        hosts.truncate(MAX_LEAVES);
        if let Some(neighbour) = self.neighbours.get(&peer).filter(|_| !hosts.is_empty()) {
            self.send(neighbour.link, &Message::Leaves { vni, hosts });
        }
    }

    /// The nodes whose roster entries have changed since the last call, and should be stored.
    pub fn take_changed(&mut self) -> BTreeSet<NodeId> {
        self.roster.take_changed()
    }

    pub(super) fn hear(
        &mut self,
        mut statements: Vec<Statement>,
        sender: Option<NodeId>,
        news: bool,
    ) {
        statements.sort_by_key(Statement::precedence);
        let mut revoked = false;
        for statement in statements {
            match self.roster.merge(&statement) {
                Ok(true) => {}
                Ok(false) => {
                    let waiting =
                        self.gossip.news.iter_mut().find(|(other, _)| *other == statement);
                    waiting.into_iter().for_each(|(_, informed)| informed.extend(sender));
                    continue;
                }
                Err(Rejection::Unknown) => continue,
                Err(_) => {
                    self.malformed += 1;
                    continue;
                }
            }
            match statement.fact() {
                Fact::Admission(_) | Fact::Charter(_) => {}
                Fact::Presence(_) => self.dialer.restart(statement.subject()),
                Fact::Revocation(_) => revoked = true,
            }
            self.gossip.tell_at.get_or_insert(self.alarm.now + BATCH_MS);
            if news {
                self.gossip.news.push((statement, sender.into_iter().collect()));
            } else {
                self.gossip.mended = true;
            }
        }
        if revoked {
            self.actions.push(Action::Revocation);
        }
    }

    pub(super) fn hear_digest(&mut self, link: LinkId, digest: u64) {
        if digest == self.roster.digest() {
            self.gossip.has_caught_up = true;
        } else {
            self.send(link, &Message::Buckets { digests: self.roster.bucket_digests() });
        }
    }

    pub(super) fn hear_buckets(&mut self, link: LinkId, digests: &[u64]) {
        match self.roster.differences(digests) {
            Some(statements) => self.send_statements(link, statements, false),
            None => self.malformed += 1,
        }
    }

    pub(super) fn hear_leaves(&mut self, peer: NodeId, vni: u32, hosts: Vec<u64>) {
        let sound = vni <= Vni::MAX
            && hosts.len() <= MAX_LEAVES
            && hosts.iter().all(|host| host >> LEAF_BITS == 0);
        match sound {
            true => self.actions.push(Action::Leaves { peer, vni, hosts }),
            false => self.malformed += 1,
        }
    }

    fn send_statements(&mut self, link: LinkId, mut statements: Vec<Statement>, news: bool) {
        statements.sort_by_key(Statement::precedence);
        let mut rest = &statements[..];
        while !rest.is_empty() {
            let mut len = 64;
            let count = rest.iter().take_while(|statement| {
                len += statement.wire_len();
                len <= MAX_MESSAGE
            });
            let (batch, after) = rest.split_at(count.count().max(1));
            self.send(link, &Message::Statements { statements: batch.to_vec(), news });
            rest = after;
        }
    }

    fn publish(&mut self, presence: Presence) {
        let fact = Fact::Presence(presence);
        let version = self.roster.get(self.id).map_or(1, |own| own.next_version(&fact));
        self.hear(vec![Statement::sign(&self.credentials, self.id, version, fact)], None, true);
    }

    fn tell(&mut self) {
        let (news, mended) =
            (std::mem::take(&mut self.gossip.news), std::mem::take(&mut self.gossip.mended));
        self.gossip.tell_at = None;
        self.gossip.has_caught_up |= mended;
        let neighbours: Vec<_> =
            self.neighbours.iter().map(|(&peer, neighbour)| (peer, neighbour.link)).collect();
        for (peer, link) in neighbours {
            let unheard = news.iter().filter(|(_, informed)| !informed.contains(&peer));
            self.send_statements(
                link,
                unheard.map(|(statement, _)| statement.clone()).collect(),
                true,
            );
            if mended {
                self.send(link, &Message::Digest { digest: self.roster.digest() });
            }
        }
    }

    /// A node says where it is only once a neighbour has welcomed it, which a clone never is.
    fn review_presence(&mut self) {
        let settings = &self.settings;
        let locators = settings.plans.get(&0).into_iter().flat_map(|plan| &plan.locators);
        let presence = Presence {
            contacts: settings.contacts.iter().take(MAX_CONTACTS).cloned().collect(),
            locators: locators
                .map(|own| Weighted {
                    address: (own.address, settings.port).into(),
                    weight: own.weight,
                })
                .collect(),
            reach: settings.reach,
            homes: self.homes.clone(),
            pop: settings.pop.clone(),
            left: false,
        };
        let own = self.roster.active(self.id).filter(|own| own.presence != presence);
        // An operator changes a PoP, and then goes straight on to use it.
        let at = self.gossip.presence_at.saturating_sub(PRESENCE_BURST_MS);
        if own.is_some_and(|own| own.presence.pop != presence.pop || self.alarm.reached(at)) {
            self.gossip.presence_at = self.gossip.presence_at.max(self.alarm.now) + PRESENCE_MS;
            self.publish(presence);
        }
    }

    pub(super) fn review_gossip(&mut self) {
        if !self.neighbours.is_empty() {
            self.review_presence();
            if self.alarm.reached(self.gossip.compare_at) {
                self.gossip.compare_at = self.alarm.set(self.alarm.now + COMPARE_MS);
                if let Some(neighbour) = self.rng.choice(self.neighbours.values()) {
                    self.send(neighbour.link, &Message::Digest { digest: self.roster.digest() });
                }
            }
        }
        if self.gossip.tell_at.is_some_and(|time| self.alarm.reached(time)) {
            self.tell();
        }
    }
}
