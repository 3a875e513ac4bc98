//! Joins the planes to the node: their links, their messages, and what callers ask of them.

use std::net::IpAddr;
use std::time::Duration;

use vswitch_link::{LinkId, NodeId, Sounding};
use vswitch_relay::{Choice, Mail, Vni};

use super::{Action, Now, Overlay, Standing};
use crate::membership::Routing;
use crate::message::Message;
use crate::planes::Path;
use crate::planes::keyed::{Lease, LeaseError, Text};

impl Overlay {
    /// Takes in a message that the relay has delivered.
    pub fn read(&mut self, mail: &Mail, now: Now) {
        self.planes.read(mail, &self.roster, now.ms);
    }

    pub(super) fn note_sounding(&mut self, link: LinkId, sounding: Sounding) {
        if let Some(session) = self.sessions.get(&link) {
            self.planes.note_sounding((session.peer, link), sounding);
        }
    }

    pub(super) fn choose_planes(&mut self) {
        let (charter, members) = (self.roster.charter(), self.roster.size());
        let can_run = |routing| charter.obstacle(routing, members).is_none();
        let is_stuck = Routing::ALL.into_iter().any(|it| charter.uses(it) && !can_run(it));
        let takes_part = self.standing() == Standing::Member;
        let chosen = |routing| {
            takes_part
                && (charter.uses(routing) && can_run(routing)
                    || routing == Routing::Ring && is_stuck)
        };
        self.planes.choose(chosen, &mut self.alarm);
    }

    /// Says whether the planes' tables are out of date.
    pub(super) fn review_planes(&mut self, now: Now) -> bool {
        let orders = self.planes.review(&self.roster, now.ms);
        for (peer, note) in orders.notes {
            if let Some(neighbour) = self.neighbours.get(&peer) {
                self.send(neighbour.link, &Message::Note(note));
            }
        }
        for card in orders.cards {
            match serde_json::from_slice(&card) {
                Ok(statements) => self.announce(statements, now),
                Err(_) => self.malformed += 1,
            }
        }
        self.actions.extend((!orders.messages.is_empty()).then_some(Action::Post(orders.messages)));
        self.actions.extend(orders.news.into_iter().map(Action::Key));
        self.malformed += orders.malformed;
        self.stirred |= orders.relink;
        orders.reroute
    }

    /// The routing that does the work when `routing` is asked for: itself, or else the ring.
    pub fn in_force(&self, routing: Routing) -> Routing {
        if self.planes.is_chosen(routing) { routing } else { Routing::Ring }
    }

    /// Which application routes each VNI.
    pub fn choice(&self) -> Choice {
        let (charter, number) = (self.roster.charter(), |it| self.in_force(it).application());
        let exceptions = charter.vni_routing.iter();
        Choice {
            usual: number(charter.routing),
            exceptions: exceptions
                .filter_map(|(&vni, &it)| Some((Vni::new(vni)?, number(it))))
                .collect(),
        }
    }

    /// How often each link should be timed, if [`vswitch_link::Event::Sounded`] is wanted at all.
    pub fn sounding_period(&self) -> Option<Duration> {
        self.planes.sounding_ms().map(Duration::from_millis)
    }

    /// The path that a routing has chosen to a member and the next best, if it chooses whole paths.
    pub fn explain(&self, routing: Routing, to: NodeId) -> [Option<Path>; 2] {
        self.planes.explain(routing, to)
    }

    /// The member through which `mesh` and `race` broadcast, if either is in force.
    pub fn reflector(&self) -> Option<NodeId> {
        self.planes.reflector()
    }

    /// Sends a message to a key's owner, or only asks who that is. Returns the receipt's number.
    pub fn send_to_key(&mut self, key: NodeId, text: Option<Text>, now: Now) -> u64 {
        self.planes.stirred = true;
        self.planes.keyed.send(key, text, now.ms)
    }

    /// Notes whether a program is listening for messages, which their senders are told.
    pub fn set_listening(&mut self, is_listening: bool) {
        self.planes.keyed.is_listening = is_listening;
    }

    /// Seeks an address for a client that has none. The outcome is an [`Action::Key`].
    pub fn seek_lease(&mut self, client: &str) -> Result<(), LeaseError> {
        self.planes.stirred = true;
        self.planes.keyed.holder.seek(client)
    }

    /// Gives a client's address back.
    pub fn release_lease(&mut self, client: &str) {
        self.planes.stirred = true;
        self.planes.keyed.holder.release(client);
    }

    /// Puts back a lease that was stored.
    pub fn restore_lease(&mut self, client: String, address: Option<IpAddr>) {
        self.planes.stirred = true;
        self.planes.keyed.holder.restore(client, address);
    }

    /// A client's lease.
    pub fn lease(&self, client: &str, now_ms: u64) -> Option<Lease> {
        self.planes.keyed.holder.get(client, now_ms)
    }

    /// The clients that have one, in order.
    pub fn lease_clients(&self) -> impl Iterator<Item = &str> {
        self.planes.keyed.holder.clients()
    }
}
