//! Messages between members that need not be neighbours. They follow the ring's own routes.

use std::collections::BTreeMap;

use vswitch_link::identity::{Certificate, Credentials};
use vswitch_link::{LinkId, NodeId, Route};
use vswitch_nat::discovery::Witness;
use vswitch_relay::INITIAL_TTL;

use super::{Action, Now, Overlay, Standing};
use crate::membership::{Admin, Application, Refusal, Verdict};
use crate::message::{Message, Signal, encode};

/// How long a guest waits for an admin's verdict.
const VERDICT_MS: u64 = 3000;
/// A signal is lost where the ring is changing, so the application is sent again this often.
const REAPPLY_MS: u64 = 400;
/// How often the certificate's age is looked at, and how soon an admin is asked again.
const CERTIFICATE_CHECK_MS: u64 = 3_600_000;
const RENEWAL_RETRY_MS: u64 = 30_000;
/// The first look waits for the ring to form.
const FIRST_CHECK_MS: u64 = 1000;

/// Says where the answer to an application goes.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    /// The member that the applicant called.
    pub via: NodeId,
    guest: u64,
}

struct Guest {
    link: LinkId,
    route: Route,
    application: Application,
    ask_at: u64,
    until: u64,
}

#[derive(Default)]
pub struct Signalling {
    guests: BTreeMap<u64, Guest>,
    check_certificate_at: Option<u64>,
}

impl Overlay {
    /// Sends an admin's verdict to the applicant, and spreads the admission.
    pub fn answer(&mut self, Ticket { via, guest }: Ticket, verdict: Verdict, now: Now) {
        let statements = verdict.as_ref().map(|grant| grant.statements.clone()).unwrap_or_default();
        self.announce(statements, now);
        self.signal(via, Signal::Verdict { guest, verdict });
    }

    /// Asks every member for its links. The answers come as [`Action::Surveyed`].
    pub fn survey(&mut self) {
        for node in self.roster.members().map(|member| member.id).collect::<Vec<_>>() {
            self.signal(node, Signal::Survey {});
        }
    }

    /// Says something to a member about a trial of a NAT. It hears an [`Action::Witness`].
    pub fn tell_witness(&mut self, member: NodeId, message: Witness) {
        self.signal(member, Signal::Witness(message));
    }

    fn signal(&mut self, to: NodeId, signal: Signal) {
        self.route_signal(to, self.id, INITIAL_TTL, signal);
    }

    /// A signal that has no route is lost, and its sender's time-out deals with that.
    pub(super) fn route_signal(&mut self, to: NodeId, from: NodeId, ttl: u8, signal: Signal) {
        if to == self.id {
            return self.receive_signal(from, signal);
        }
        let next_hop = self.applications.first().and_then(|ring| ring.rib.next_hops(to).first());
        if let (Some(neighbour), 1..) = (next_hop.and_then(|hop| self.neighbours.get(hop)), ttl) {
            self.send(neighbour.link, &Message::Routed { to, from, ttl: ttl - 1, signal });
        }
    }

    fn receive_signal(&mut self, from: NodeId, signal: Signal) {
        match signal {
            Signal::Apply { guest, application } => {
                self.actions
                    .push(Action::Judge(Ticket { via: from, guest }, Box::new(application)));
            }
            Signal::Verdict { guest, verdict } => self.tell_guest(guest, &verdict),
            Signal::Renew {} => {
                let key = self.roster.active(from).map(|member| member.admission.key);
                let is_admin = Admin::new(&self.credentials, &self.roster, self.wall).is_ok();
                match key.filter(|_| is_admin).map(|key| self.credentials.admit(key, self.wall)) {
                    Some(Ok(chain)) => self.signal(from, Signal::Renewed { chain }),
                    _ => self.malformed += 1,
                }
            }
            Signal::Renewed { chain } => self.take_certificate(chain),
            Signal::Survey {} => self.signal(from, Signal::Links { links: self.own_links() }),
            Signal::Links { links } => self.actions.push(Action::Surveyed { node: from, links }),
            Signal::Witness(message) => self.actions.push(Action::Witness { from, message }),
        }
    }

    pub(super) fn receive_guest(&mut self, link: LinkId, route: Route, bytes: &[u8]) {
        const MAX_APPLICATION: usize = 1024;
        let application = serde_json::from_slice::<Application>(bytes).ok();
        let Some(application) = application.filter(|_| bytes.len() <= MAX_APPLICATION) else {
            const REASON: &str = "it has no certificate, and did not apply for one";
            self.actions.push(Action::Close(link, REASON));
            return self.actions.push(Action::Refused { route, reason: REASON.to_owned() });
        };
        let guest = self.rng.u64(..);
        let (admin, ask_at, until) =
            (application.admin, self.alarm.now, self.alarm.now + VERDICT_MS);
        self.signalling.guests.insert(guest, Guest { link, route, application, ask_at, until });
        if self.roster.get(admin).is_some_and(|admin| !admin.is_active()) {
            let refusal =
                Refusal::Other("the admin that made the token is no longer a member".to_owned());
            self.tell_guest(guest, &Err(refusal));
        }
    }

    fn review_guests(&mut self) {
        for number in self.signalling.guests.keys().copied().collect::<Vec<_>>() {
            let Some(guest) = self.signalling.guests.get_mut(&number) else { continue };
            if self.alarm.reached(guest.until) {
                self.tell_guest(number, &Err(Refusal::AdminAway));
            } else if self.alarm.reached(guest.ask_at) {
                // This node loses no signal to itself.
                let is_here = guest.application.admin == self.id;
                guest.ask_at = if is_here { guest.until } else { self.alarm.now + REAPPLY_MS };
                self.alarm.reached(guest.ask_at);
                let application = guest.application.clone();
                self.signal(application.admin, Signal::Apply { guest: number, application });
            }
        }
    }

    /// The guest closes the link when it has read this, and the endpoint does if it does not.
    fn tell_guest(&mut self, guest: u64, verdict: &Verdict) {
        let Some(Guest { link, route, .. }) = self.signalling.guests.remove(&guest) else {
            return;
        };
        if let Err(refusal) = verdict {
            self.actions.push(Action::Refused { route, reason: refusal.to_string() });
        }
        self.actions.push(Action::Send(link, encode(verdict)));
    }

    /// Anyone could have sent this, so it is taken only if it is better than what this node has.
    fn take_certificate(&mut self, chain: Vec<Certificate>) {
        let renewed = Credentials { chain, ..self.credentials.clone() };
        if renewed.verify(self.wall).is_err() || !renewed.is_fresh(self.wall) {
            self.malformed += 1;
        } else if !self.credentials.is_fresh(self.wall) {
            self.credentials = renewed;
            self.actions.push(Action::NewCredentials);
        }
    }

    pub(super) fn review_signalling(&mut self) {
        self.review_guests();
        if self.standing() != Standing::Member {
            return;
        }
        if let Some(own) =
            self.roster.get(self.id).filter(|own| own.is_admin() && !self.credentials.is_admin())
        {
            self.credentials.admin_chain = own.admission.admin_chain.clone();
            self.actions.push(Action::NewCredentials);
        }
        let due =
            *self.signalling.check_certificate_at.get_or_insert(self.alarm.now + FIRST_CHECK_MS);
        if self.alarm.reached(due) {
            let next = self.alarm.now
                + if self.ask_for_renewal() { RENEWAL_RETRY_MS } else { CERTIFICATE_CHECK_MS };
            self.signalling.check_certificate_at = Some(next);
            self.alarm.reached(next);
        }
    }

    /// Says whether the certificate is due.
    fn ask_for_renewal(&mut self) -> bool {
        if self.credentials.is_fresh(self.wall) {
            return false;
        }
        let admins: Vec<_> = self
            .roster
            .members()
            .filter(|member| member.is_admin())
            .map(|admin| admin.id)
            .collect();
        let admin =
            if self.credentials.is_admin() { Some(self.id) } else { self.rng.choice(admins) };
        admin.into_iter().for_each(|admin| self.signal(admin, Signal::Renew {}));
        true
    }
}
