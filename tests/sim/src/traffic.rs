//! Each machine's host, and its frames' way through the relays.

use vswitch_link::{LinkId, NodeId, Parcel};
use vswitch_packet::{DropCounts, Frame, Mac, Pool};
use vswitch_relay::{INITIAL_TTL, Mail, Message, Notice, Output, ProbeAnswer, ProbeOutcome, Relay};

use crate::Network;
use crate::network::Timer;

/// IEEE 802's second local experimental EtherType.
const ETHERTYPE: u16 = 0x88b6;
const LEAST_FRAME: usize = 60;
/// How often a worker tells the control plane what it has sent.
const REPORT_MS: u64 = 1000;
/// Longer than a frame can take to use up its TTL on any link that stays up.
const LANDING_MS: u64 = 600_000;

/// Names a frame that a host has sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameNo(usize);

#[derive(Default)]
pub(crate) struct Traffic {
    pool: Pool,
    drops: DropCounts,
    /// For each frame, the machines whose bridges got it.
    receivers: Vec<Vec<usize>>,
    /// For each probe, its answer.
    answers: Vec<Option<ProbeAnswer>>,
}

/// What a relay has decided.
#[derive(Default)]
pub(crate) struct Outcome {
    parcels: Vec<(LinkId, Parcel)>,
    frames: Vec<Frame>,
    demand: Vec<(NodeId, usize)>,
    answers: Vec<ProbeAnswer>,
    mail: Vec<Mail>,
}

impl Output for Outcome {
    fn link(&mut self, link: LinkId, parcel: Parcel) {
        self.parcels.push((link, parcel));
    }

    fn bridge(&mut self, _port: u32, frame: Frame) {
        self.frames.push(frame);
    }

    fn demand(&mut self, node: NodeId, bytes: usize) {
        self.demand.push((node, bytes));
    }

    fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::Probe(answer) => self.answers.push(answer),
            Notice::Mail(mail) => self.mail.push(mail),
            Notice::StandbyChanged(_) => {}
        }
    }
}

pub(crate) fn host_of(machine: usize) -> Mac {
    Mac::from_bits(2 << 40 | machine as u64)
}

impl Network {
    pub(crate) fn with_relay(&mut self, machine: usize, work: impl FnOnce(&mut Relay<Outcome>)) {
        let process = self.machines[machine].process_mut().expect("the machine is running");
        let (Traffic { pool, drops, receivers, answers }, now_ms) =
            (&mut self.traffic, self.now_ms);
        let out = Outcome::default();
        let mut relay = Relay { tables: &process.tables, now_ms, pool, drops, out };
        work(&mut relay);
        let outcome = relay.out;
        for (link, parcel) in outcome.parcels {
            self.links.send_parcel(link, parcel, now_ms);
        }
        for frame in outcome.frames {
            if let Some(&number) = frame[12..]
                .strip_prefix(&ETHERTYPE.to_be_bytes())
                .and_then(|payload| payload.first_chunk())
            {
                receivers[usize::from_be_bytes(number)].push(machine);
            }
            pool.give(frame);
        }
        for (node, bytes) in outcome.demand {
            if process.traffic.is_empty() {
                self.timers.add(now_ms + REPORT_MS, (machine, Timer::ReportTraffic));
            }
            *process.traffic.entry(node).or_default() += bytes as u64;
        }
        for answer in outcome.answers {
            answers[answer.number as usize] = Some(answer);
        }
        for mail in outcome.mail {
            self.with_overlay(machine, |overlay, now| overlay.read(&mail, now));
        }
    }

    pub(crate) fn report_traffic(&mut self, machine: usize) {
        let Some(process) = self.machines[machine].process_mut() else { return };
        for (node, bytes) in std::mem::take(&mut process.traffic) {
            self.with_overlay(machine, |overlay, now| overlay.note_traffic(node, bytes, now));
        }
    }

    pub(crate) fn learn(&self, machine: usize, host: Mac, node: NodeId) {
        let process = self.machines[machine].process().expect("the machine is running");
        process.tables.segments[0].learn(0, host, node, self.now_ms);
    }

    fn emit(&mut self, from: usize, destination: Mac, len: usize) -> FrameNo {
        let number = self.traffic.receivers.len();
        self.traffic.receivers.push(Vec::new());
        let (source, ethertype) = (host_of(from), ETHERTYPE.to_be_bytes());
        let mut bytes = [&destination.0[..], &source.0, &ethertype, &number.to_be_bytes()].concat();
        bytes.resize(len.max(LEAST_FRAME), 0);
        self.with_relay(from, |relay| {
            let frame = relay.pool.fill(&bytes);
            relay.from_bridge(&relay.tables.segments[0], frame);
        });
        if let Some(process) = self.machines[from].process_mut() {
            process.knows_host = true;
        }
        FrameNo(number)
    }

    /// Has one machine's host send a frame of `len` bytes to another's, and returns at once.
    pub fn send(&mut self, from: usize, to: usize, len: usize) -> FrameNo {
        self.emit(from, host_of(to), len)
    }

    /// Has a machine's host send a broadcast, and returns at once.
    pub fn broadcast(&mut self, from: usize) -> FrameNo {
        self.emit(from, Mac::BROADCAST, LEAST_FRAME)
    }

    /// Sends any message through the data plane, as a faulty member might.
    pub fn post(&mut self, from: usize, message: &Message) {
        self.with_relay(from, |relay| relay.post(message));
    }

    /// How many copies of a frame each machine's bridge has had so far.
    pub fn copies(&self, frame: FrameNo) -> Vec<usize> {
        let mut copies = vec![0; self.machines.len()];
        self.traffic.receivers[frame.0].iter().for_each(|&machine| copies[machine] += 1);
        copies
    }

    /// Runs until no frame is on any link, and returns how long that took.
    ///
    /// # Panics
    ///
    /// If frames go round for ever.
    pub fn drain(&mut self) -> u64 {
        self.run_until(LANDING_MS, |network| network.links.parcels_in_flight == 0)
            .expect("every frame comes to an end")
    }

    /// Sends a broadcast, runs until it has ended, and returns its [`Network::copies`].
    pub fn flood(&mut self, from: usize) -> Vec<usize> {
        let frame = self.broadcast(from);
        self.drain();
        self.copies(frame)
    }

    /// Sends a probe between each pair at once, and runs until they have ended. For each that was
    /// answered by its destination, gives the hops that it took to get there.
    pub fn ping(&mut self, pairs: &[(usize, usize)]) -> Vec<Option<usize>> {
        let first = pairs.first().and_then(|pair| self.machines[pair.0].process());
        self.ping_in(first.map_or(0, |process| process.tables.choice.usual), pairs)
    }

    /// The same by the routes of any application in which nodes keep their own IDs.
    pub fn ping_in(&mut self, application: u8, pairs: &[(usize, usize)]) -> Vec<Option<usize>> {
        let first = self.traffic.answers.len();
        for &(from, to) in pairs {
            let (number, to) = (self.traffic.answers.len() as u32, self.id(to));
            self.traffic.answers.push(None);
            self.with_relay(from, |relay| relay.probe(application, to, INITIAL_TTL, number));
        }
        self.drain();
        let hops = |answer: &Option<ProbeAnswer>| {
            let reached = answer.filter(|answer| answer.outcome == ProbeOutcome::Reached)?;
            Some(usize::from(INITIAL_TTL - reached.ttl) + 1)
        };
        self.traffic.answers[first..].iter().map(hops).collect()
    }
}
