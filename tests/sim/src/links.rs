//! Links, as [`vswitch_link::Endpoint`] shows them to its caller.
//!
//! A link is two ends, whose numbers differ in the lowest bit and serve as their [`LinkId`]s.
//! Keep-alives are played out only for an end that has stopped hearing the other, so a link at rest
//! costs no steps.

use std::collections::VecDeque;

use vswitch_link::{Call, Event, LinkId, MAX_MESSAGE, NO_ANSWER, NodeId, Parcel, Route};
use vswitch_relay::{Cargo, Header};

use crate::agenda::Agenda;
use crate::underlay::{Underlay, address_of};

pub const KEEP_ALIVE_MS: u64 = 1000;
const IDLE_MS: u64 = 2500;
/// When a call's first packet is sent: QUIC's back-off from a round trip that is taken as 100 ms.
const KNOCKS_MS: [u64; 4] = [0, 300, 900, 2100];
/// How often an end tries a path that has gone silent.
const RETRY_MS: u64 = 200;
/// QUIC's allowance for a delayed acknowledgement, before it sends a packet again.
const ACK_DELAY_MS: u64 = 25;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The call has not reached this end.
    Unborn,
    Handshake,
    Up,
    Over,
}

enum Payload {
    Handshake,
    Message(Vec<u8>),
    Close(&'static str),
}

struct Flight {
    /// When the copy that is not lost is sent.
    leaves: u64,
    arrives: u64,
    payload: Payload,
}

struct End {
    machine: usize,
    stage: Stage,
    /// Present at the end that called.
    call: Option<Call>,
    /// The caller has no certificate.
    guest: bool,
    admitted: bool,
    /// When it last heard the other end, while that is in doubt.
    heard: Option<u64>,
    /// What is on its way to this end, in order.
    inbound: VecDeque<Flight>,
}

enum Step {
    Knock,
    GiveUp,
    Deliver,
    KeepAlive,
    Parcel(Box<Parcel>),
}

/// What comes to a machine.
pub enum Arrival {
    Event(Event),
    Parcel(NodeId, Parcel),
}

pub struct Links {
    pub underlay: Underlay,
    /// Not counting the planes' own messages, which never cease.
    pub parcels_in_flight: usize,
    ends: Vec<End>,
    agenda: Agenda<(usize, Step)>,
    arrivals: VecDeque<(usize, Arrival)>,
}

fn link_id(end: usize) -> LinkId {
    LinkId { worker: 0, serial: end as u32 }
}

fn is_traffic(parcel: &Parcel) -> bool {
    Header::parse(&parcel.label).is_none_or(|header| header.cargo != Cargo::Message)
}

impl Links {
    pub fn new(underlay: Underlay) -> Links {
        let (ends, arrivals) = Default::default();
        Links { underlay, parcels_in_flight: 0, ends, agenda: Agenda::new(), arrivals }
    }

    pub fn far_machine(&self, link: LinkId) -> usize {
        self.ends[link.serial as usize ^ 1].machine
    }

    /// The machine at the other end, if frames that are sent on `link` get there.
    pub fn carries_to(&self, link: LinkId) -> Option<usize> {
        let (near, far) = (&self.ends[link.serial as usize], &self.ends[link.serial as usize ^ 1]);
        let works = near.stage == Stage::Up && far.stage == Stage::Up && far.admitted;
        (works && self.underlay.reaches(near.machine, far.machine)).then_some(far.machine)
    }

    fn delay(&self, end: usize) -> u64 {
        self.underlay.delay(self.ends[end].machine, self.ends[end ^ 1].machine)
    }

    fn is_reachable(&self, end: usize) -> bool {
        self.underlay.reaches(self.ends[end ^ 1].machine, self.ends[end].machine)
    }

    pub fn dial(&mut self, caller: usize, call: Call, guest: bool, now: u64) {
        let (near, callee) = (self.ends.len(), self.underlay.machine_at(call.route.nominal()));
        let end = |machine, stage, call| {
            let inbound = VecDeque::new();
            End { machine, stage, call, guest, admitted: false, heard: None, inbound }
        };
        self.ends.push(end(caller, Stage::Handshake, Some(call)));
        self.ends.push(end(callee.unwrap_or(caller), Stage::Unborn, None));
        self.agenda.add(now + IDLE_MS, (near, Step::GiveUp));
        for after in KNOCKS_MS.into_iter().filter(|_| callee.is_some()) {
            self.agenda.add(now + after + self.delay(near), (near ^ 1, Step::Knock));
        }
    }

    pub fn admit(&mut self, link: LinkId, admitted: bool) {
        self.ends[link.serial as usize].admitted = admitted;
    }

    pub fn send_message(&mut self, link: LinkId, bytes: Vec<u8>, now: u64) {
        if bytes.len() > MAX_MESSAGE {
            self.close(link, "a control message is too long", now);
        } else if self.ends[link.serial as usize].stage == Stage::Up {
            self.send_reliably(link.serial as usize, Payload::Message(bytes), now);
        }
    }

    pub fn send_parcel(&mut self, link: LinkId, parcel: Parcel, now: u64) {
        let end = link.serial as usize;
        let (from, to) = (self.ends[end].machine, self.ends[end ^ 1].machine);
        if self.ends[end].stage == Stage::Up && !self.underlay.loses_between(from, to) {
            let copy = || Parcel { label: parcel.label, frame: parcel.frame.clone() };
            for parcel in self.underlay.makes_mischief().then(copy).into_iter().chain([parcel]) {
                self.parcels_in_flight += usize::from(is_traffic(&parcel));
                let delay = self.underlay.draw_delay(from, to);
                self.agenda.add(now + delay, (end ^ 1, Step::Parcel(Box::new(parcel))));
            }
        }
    }

    fn send_reliably(&mut self, from: usize, payload: Payload, now: u64) {
        let (mut leaves, mut patience) = (now, 2 * self.delay(from) + ACK_DELAY_MS);
        while self.underlay.loses() {
            (leaves, patience) = (leaves + patience, (2 * patience).min(KEEP_ALIVE_MS));
        }
        self.launch(from, payload, leaves);
    }

    fn launch(&mut self, from: usize, payload: Payload, leaves: u64) {
        let arrives = leaves + self.delay(from);
        self.ends[from ^ 1].inbound.push_back(Flight { leaves, arrives, payload });
        self.agenda.add(arrives, (from ^ 1, Step::Deliver));
    }

    /// What has not left yet never will, and the word that the link is closed is sent only once.
    pub fn close(&mut self, link: LinkId, reason: &'static str, now: u64) {
        let end = link.serial as usize;
        if self.ends[end].stage != Stage::Over {
            self.end(end, reason, now);
            if self.is_reachable(end ^ 1) && !self.underlay.loses() {
                self.launch(end, Payload::Close(reason), now);
            }
        }
    }

    fn end(&mut self, end: usize, reason: &str, now: u64) {
        let End { machine, stage, call, guest, .. } = self.ends[end];
        let (link, peer, reason) = (link_id(end), self.peer(end), reason.to_owned());
        let event = match (stage, call) {
            (Stage::Handshake, Some(call)) => Some(Event::DialFailed { call, reason }),
            (Stage::Up, _) if call.is_some() || !guest => Some(Event::Down { link, peer, reason }),
            _ => None,
        };
        self.arrivals.extend(event.map(|event| (machine, Arrival::Event(event))));
        self.silence(end, now);
    }

    fn silence(&mut self, end: usize, now: u64) {
        (self.ends[end].stage, self.ends[end].inbound) = (Stage::Over, VecDeque::new());
        let is_cut = !self.is_reachable(end ^ 1);
        let outbound = &mut self.ends[end ^ 1].inbound;
        let sent = outbound.iter().take_while(|flight| flight.leaves < now && !is_cut).count();
        outbound.truncate(sent);
        self.doubt(end ^ 1, now);
    }

    /// Starts to play out an end's keep-alives, from anywhere in their period.
    fn doubt(&mut self, end: usize, now: u64) {
        let End { stage, heard, .. } = self.ends[end];
        if matches!(stage, Stage::Handshake | Stage::Up) && heard.is_none() {
            let heard = now.saturating_sub(self.underlay.rng.u64(..KEEP_ALIVE_MS));
            self.ends[end].heard = Some(heard);
            let answered = heard + KEEP_ALIVE_MS + 2 * self.delay(end);
            self.agenda.add(answered, (end, Step::KeepAlive));
        }
    }

    /// Stops a machine, which tells no one.
    pub fn crash(&mut self, machine: usize, now: u64) {
        self.underlay.stations[machine].running = false;
        for end in 0..self.ends.len() {
            let own = &self.ends[end];
            if own.machine == machine && matches!(own.stage, Stage::Handshake | Stage::Up) {
                self.silence(end, now);
            }
        }
    }

    /// Puts each machine on a side of a partition.
    pub fn divide(&mut self, side: impl Fn(usize) -> usize, now: u64) {
        for (machine, station) in self.underlay.stations.iter_mut().enumerate() {
            station.side = side(machine);
        }
        self.find_cuts(now);
    }

    /// Starts the time-outs of the links whose packets no longer pass.
    pub fn find_cuts(&mut self, now: u64) {
        for end in 0..self.ends.len() {
            if !self.is_reachable(end) {
                self.doubt(end, now);
            }
        }
    }

    pub fn next_time(&self, now: u64) -> Option<u64> {
        if self.arrivals.is_empty() { self.agenda.next_time() } else { Some(now) }
    }

    /// The next thing that has come by `now`, with its machine.
    pub fn take_arrival(&mut self, now: u64) -> Option<(usize, Arrival)> {
        while self.arrivals.is_empty() {
            match self.agenda.take_due(now)? {
                (end, Step::Knock) => self.knock(end, now),
                (end, Step::GiveUp) if self.ends[end].stage == Stage::Handshake => {
                    self.end(end, NO_ANSWER, now);
                }
                (_, Step::GiveUp) => {}
                (end, Step::Deliver) => self.deliver(end, now),
                (end, Step::KeepAlive) => self.keep_alive(end, now),
                (end, Step::Parcel(parcel)) => {
                    self.parcels_in_flight -= usize::from(is_traffic(&parcel));
                    let End { machine, stage, admitted, .. } = self.ends[end];
                    if stage == Stage::Up && admitted && self.is_reachable(end) {
                        return Some((machine, Arrival::Parcel(self.peer(end), *parcel)));
                    }
                }
            }
        }
        self.arrivals.pop_front()
    }

    fn peer(&self, end: usize) -> NodeId {
        self.underlay.stations[self.ends[end ^ 1].machine].id
    }

    fn knock(&mut self, end: usize, now: u64) {
        let stages = (self.ends[end ^ 1].stage, self.ends[end].stage);
        if stages == (Stage::Handshake, Stage::Unborn)
            && self.is_reachable(end)
            && !self.underlay.loses()
        {
            self.ends[end].stage = Stage::Handshake;
            self.send_reliably(end, Payload::Handshake, now);
        }
    }

    fn deliver(&mut self, end: usize, now: u64) {
        while self.ends[end].inbound.front().is_some_and(|flight| flight.arrives <= now) {
            if !matches!(self.ends[end].stage, Stage::Handshake | Stage::Up) {
                return self.ends[end].inbound.clear();
            }
            if !self.is_reachable(end) {
                return self.agenda.add(now + RETRY_MS, (end, Step::Deliver));
            }
            let Some(Flight { payload, .. }) = self.ends[end].inbound.pop_front() else { return };
            self.receive(end, payload, now);
        }
        self.ends[end].inbound.shrink_to_fit();
    }

    fn receive(&mut self, end: usize, payload: Payload, now: u64) {
        let End { machine, call, guest, .. } = self.ends[end];
        let (link, peer) = (link_id(end), self.peer(end));
        let (route, hosts_guest) =
            (Route::to(address_of(self.ends[end ^ 1].machine)), guest && call.is_none());
        let event = match payload {
            Payload::Close(reason) => return self.end(end, reason, now),
            Payload::Message(bytes) if hosts_guest => Event::Guest { link, route, bytes },
            Payload::Message(bytes) => Event::Message { link, peer, bytes },
            Payload::Handshake if call.and_then(|call| call.peer).is_some_and(|id| id != peer) => {
                return self.close(link, "the certificate is not that of the expected node", now);
            }
            Payload::Handshake => {
                self.ends[end].stage = Stage::Up;
                if call.is_some() {
                    self.send_reliably(end, Payload::Handshake, now);
                } else if guest {
                    return;
                }
                Event::Up { link, peer, route, call }
            }
        };
        self.arrivals.push_back((machine, Arrival::Event(event)));
    }

    fn keep_alive(&mut self, end: usize, now: u64) {
        let End { stage: Stage::Handshake | Stage::Up, heard: Some(heard), .. } = self.ends[end]
        else {
            return;
        };
        if now >= heard + IDLE_MS {
            self.end(end, NO_ANSWER, now);
        } else if !self.is_reachable(end ^ 1) {
            self.agenda.add((now + RETRY_MS).min(heard + IDLE_MS), (end, Step::KeepAlive));
        } else if self.ends[end ^ 1].stage == Stage::Over {
            self.end(end, "the other end has reset the link", now);
        } else {
            self.ends[end].heard = None;
        }
    }
}
