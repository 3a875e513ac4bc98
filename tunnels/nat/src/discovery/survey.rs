//! Finds out how this node looks from outside, all from the socket that its links use.
//!
//! Members say in every probe how they see it, and STUN servers are asked. When it is first seen at
//! an address, three trials show what its NAT does. Any member can stand witness for them, so no
//! server is needed.
//!
//! | Trial | A witness | Shows |
//! |---|---|---|
//! | Other port | sends from a port that this node has not called | whether ports are filtered |
//! | Other address | that this node has not called at all sends | whether addresses are |
//! | Reflection | says how it sees this node, at a second port | whether each destination gets its own port |

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use vswitch_link::identity::Secret;
use vswitch_link::{Alarm, NodeId};

use super::stun::{self, Source, Ticket, Tickets};

const RETRY_MS: u64 = 300;
const TRIES: u8 = 4;
/// How often a STUN server is asked, which also keeps the NAT's mapping while there is no link.
const SERVER_PERIOD_MS: u64 = 20_000;
/// How often the trials are repeated, and how soon if no witness took them up.
const TRIALS_PERIOD_MS: u64 = 600_000;
const TRIALS_RETRY_MS: u64 = 10_000;

/// What a node and its witness say to each other, through the overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Witness {
    /// Send a STUN answer with this ticket to `to`, from a new port.
    Call { ticket: Ticket, to: SocketAddr },
    /// Answer STUN requests with this ticket, on a new port.
    Reflect { ticket: Ticket },
    /// That is being done, on this port.
    Doing { ticket: Ticket, port: u16 },
}

/// Who has seen this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Observer {
    /// A member, which is itself at this address.
    Member(NodeId, SocketAddr),
    /// A STUN server.
    Server(SocketAddr),
}

/// The address from which someone gets this node's packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// Who.
    pub by: Observer,
    /// The address.
    pub seen_as: SocketAddr,
}

/// Something to send.
#[derive(Debug, PartialEq, Eq)]
pub enum Errand {
    /// A datagram, from the socket of the links.
    Send(SocketAddr, Vec<u8>),
    /// A message to a member.
    Ask(NodeId, Witness),
}

/// Something that is sent until it is answered, or has been sent often enough.
#[derive(Clone, Copy)]
struct Request {
    ticket: Ticket,
    tries: u8,
    next_at: u64,
}

impl Request {
    fn at(next_at: u64, tickets: &mut Tickets) -> Request {
        Request { ticket: tickets.next(), tries: 0, next_at }
    }

    /// If its time has come, says whether it is to be sent, or else given up.
    fn is_due(&mut self, alarm: &mut Alarm<u64>) -> Option<bool> {
        alarm.reached(self.next_at).then(|| {
            (self.tries, self.next_at) = (self.tries + 1, alarm.set(alarm.now + RETRY_MS));
            self.tries <= TRIES
        })
    }
}

struct Server {
    address: SocketAddr,
    request: Request,
    /// What it last said, or that it was silent. Absent until either is known.
    seen_as: Option<Option<SocketAddr>>,
    has_other_address: bool,
}

/// `source` is where the answer is to come from. `Same` makes it the reflection.
struct Trial {
    source: Source,
    witness: Observer,
    request: Request,
    /// The witness is known to have done its part, so that silence means something.
    is_taken_up: bool,
}

/// The survey of one node's socket in one network.
pub struct Survey {
    tickets: Tickets,
    alarm: Alarm<u64>,
    servers: Vec<Server>,
    /// The sighting that the trials are about, and when they are next run.
    subject: Option<(Sighting, u64)>,
    trials: Vec<Trial>,
    reflection: Option<Sighting>,
    pub(super) passes_other_ports: Option<bool>,
    pub(super) passes_other_addresses: Option<bool>,
}

impl Survey {
    /// A survey whose tickets come from `secret`.
    pub fn new(secret: Secret) -> Survey {
        Survey {
            tickets: Tickets(secret),
            alarm: Alarm::new(0),
            servers: Vec::new(),
            subject: None,
            trials: Vec::new(),
            reflection: None,
            passes_other_ports: None,
            passes_other_addresses: None,
        }
    }

    /// Says which STUN servers to ask.
    pub fn set_servers(&mut self, addresses: &[SocketAddr]) {
        self.servers.retain(|server| addresses.contains(&server.address));
        for &address in addresses {
            if self.servers.iter().all(|server| server.address != address) {
                let request = Request::at(0, &mut self.tickets);
                self.servers.push(Server {
                    address,
                    request,
                    seen_as: None,
                    has_other_address: false,
                });
            }
        }
    }

    /// Asks everything again.
    pub fn repeat(&mut self) {
        self.subject.iter_mut().for_each(|(_, time)| *time = 0);
        self.ask_servers_again();
    }

    fn ask_servers_again(&mut self) {
        for server in self.servers.iter_mut().filter(|server| server.request.tries == 0) {
            server.request.next_at = 0;
        }
    }

    /// Whether it waits for any answer.
    pub fn is_busy(&self) -> bool {
        !self.trials.is_empty() || self.servers.iter().any(|server| server.request.tries > 0)
    }

    /// Whether some server has yet to be heard from, or given up, for the first time.
    pub fn awaits_servers(&self) -> bool {
        self.servers.iter().any(|server| server.seen_as.is_none())
    }

    /// The servers that did not answer.
    pub fn silent_servers(&self) -> impl Iterator<Item = SocketAddr> {
        self.servers.iter().filter(|it| it.seen_as == Some(None)).map(|it| it.address)
    }

    /// What servers and the reflection have shown.
    pub fn sightings(&self) -> impl Iterator<Item = Sighting> {
        self.by_servers().chain(self.reflection)
    }

    fn by_servers(&self) -> impl Iterator<Item = Sighting> {
        let seen = |it: &Server| {
            Some(Sighting { by: Observer::Server(it.address), seen_as: it.seen_as?? })
        };
        self.servers.iter().filter_map(seen)
    }

    /// When [`Survey::review`] next has something to do.
    pub fn deadline(&self) -> Option<u64> {
        self.alarm.next
    }

    /// Takes in a STUN datagram. Its ticket shows whom it is from.
    pub fn hear_datagram(&mut self, datagram: &[u8], now_ms: u64) {
        let Some(stun::Answer { ticket, seen_as, has_other_address }) = stun::read_answer(datagram)
        else {
            return;
        };
        if let Some(server) = self.servers.iter_mut().find(|it| it.request.ticket == ticket) {
            (server.seen_as, server.has_other_address) = (Some(Some(seen_as)), has_other_address);
            server.request = Request::at(now_ms + SERVER_PERIOD_MS, &mut self.tickets);
        } else if let Some(at) = self.trials.iter().position(|it| it.request.ticket == ticket) {
            let trial = self.trials.remove(at);
            self.conclude(&trial, Some(seen_as));
        }
    }

    /// Takes in a witness's word that it does what was asked.
    pub fn hear_witness(&mut self, ticket: Ticket, port: u16) {
        let fresh =
            self.trials.iter_mut().find(|it| it.request.ticket == ticket && !it.is_taken_up);
        let Some(trial) = fresh else { return };
        trial.is_taken_up = true;
        if let (Source::Same, Observer::Member(_, address)) = (trial.source, &mut trial.witness) {
            address.set_port(port);
            (trial.request.tries, trial.request.next_at) = (0, 0);
        }
    }

    fn conclude(&mut self, trial: &Trial, seen_as: Option<SocketAddr>) {
        let passed = (seen_as.is_some() || trial.is_taken_up).then_some(seen_as.is_some());
        match trial.source {
            Source::Same => {
                self.reflection = seen_as.map(|seen_as| Sighting { by: trial.witness, seen_as })
            }
            Source::OtherPort => self.passes_other_ports = passed,
            Source::OtherAddress => self.passes_other_addresses = passed,
        }
        if let (Source::OtherPort, None, Some((_, time))) =
            (trial.source, passed, &mut self.subject)
        {
            *time = self.alarm.set(self.alarm.now + TRIALS_RETRY_MS);
        }
    }

    /// Does what is due. `own` are the socket's addresses on this host, `by_members` what its links
    /// show, and `stranger` finds a member that this node has not called.
    pub fn review(
        &mut self,
        (own, by_members): (&[SocketAddr], &[Sighting]),
        stranger: impl FnOnce() -> Option<NodeId>,
        now_ms: u64,
    ) -> Vec<Errand> {
        self.alarm = Alarm::new(now_ms);
        if let Some(subject) = self.next_subject(own, by_members) {
            self.begin_trials(subject, !own.contains(&subject.seen_as), stranger);
        }
        let mut errands = Vec::new();
        for server in &mut self.servers {
            match server.request.is_due(&mut self.alarm) {
                Some(true) => errands.push(Errand::Send(
                    server.address,
                    stun::request(server.request.ticket, Source::Same),
                )),
                Some(false) => {
                    server.seen_as = Some(None);
                    server.request = Request::at(now_ms + SERVER_PERIOD_MS, &mut self.tickets);
                }
                None => {}
            }
        }
        for mut trial in std::mem::take(&mut self.trials) {
            match trial.request.is_due(&mut self.alarm) {
                Some(false) => self.conclude(&trial, None),
                is_due => {
                    errands
                        .extend(is_due.zip(self.subject).map(|(_, it)| trial.errand(it.0.seen_as)));
                    self.trials.push(trial);
                }
            }
        }
        errands
    }

    /// The sighting to run trials on now, if any. One from beyond a NAT tells most, and a member
    /// makes a better witness than a server.
    fn next_subject(&mut self, own: &[SocketAddr], by_members: &[Sighting]) -> Option<Sighting> {
        let rank =
            |it: &Sighting| (own.contains(&it.seen_as), matches!(it.by, Observer::Server(_)));
        let present = self.subject.map(|(subject, _)| subject);
        let is_present = |it: &Sighting| {
            present.is_some_and(|old| old.seen_as == it.seen_as && rank(&old) <= rank(it))
        };
        let best = by_members
            .iter()
            .copied()
            .chain(self.by_servers())
            .min_by_key(|it| (rank(it), !is_present(it)))?;
        if is_present(&best) {
            return self.subject.is_some_and(|(_, time)| self.alarm.reached(time)).then_some(best);
        }
        if present.is_some_and(|old| old.seen_as != best.seen_as) {
            (self.reflection, self.passes_other_ports, self.passes_other_addresses) =
                (None, None, None);
            self.ask_servers_again();
        }
        Some(best)
    }

    fn begin_trials(
        &mut self,
        subject: Sighting,
        is_translated: bool,
        stranger: impl FnOnce() -> Option<NodeId>,
    ) {
        self.subject = Some((subject, self.alarm.set(self.alarm.now + TRIALS_PERIOD_MS)));
        let able =
            self.servers.iter().find(|it| it.has_other_address && it.seen_as.flatten().is_some());
        let server = able.map(|it| Observer::Server(it.address));
        let member = Some(subject.by).filter(|by| matches!(by, Observer::Member(..)));
        let mut witnesses = vec![(Source::OtherPort, member.or(server))];
        if is_translated {
            let stranger = || Some(Observer::Member(stranger()?, subject.seen_as));
            witnesses
                .extend([(Source::OtherAddress, server.or_else(stranger)), (Source::Same, member)]);
        }
        self.trials.clear();
        for (source, witness) in
            witnesses.into_iter().filter_map(|(source, it)| Some((source, it?)))
        {
            let (request, is_taken_up) =
                (Request::at(0, &mut self.tickets), Some(witness) == server);
            self.trials.push(Trial { source, witness, request, is_taken_up });
        }
    }
}

impl Trial {
    fn errand(&self, to: SocketAddr) -> Errand {
        let ticket = self.request.ticket;
        match (self.witness, self.source) {
            (Observer::Member(_, address), Source::Same) if self.is_taken_up => {
                Errand::Send(address, stun::request(ticket, Source::Same))
            }
            (Observer::Member(member, _), Source::Same) => {
                Errand::Ask(member, Witness::Reflect { ticket })
            }
            (Observer::Member(member, _), _) => Errand::Ask(member, Witness::Call { ticket, to }),
            (Observer::Server(address), source) => {
                Errand::Send(address, stun::request(ticket, source))
            }
        }
    }
}
