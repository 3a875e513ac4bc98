//! The clock, the loop that stands in for each machine's daemon, and the faults.

use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use vswitch_link::{Call, LinkId, NodeId, Route};
use vswitch_overlay::{Action, KeyNews, Now, Overlay, Plan, Tuning, Way};
use vswitch_packet::Mac;

use crate::agenda::Agenda;
use crate::links::{Arrival, Links};
use crate::machine::{Activity, Machine, Stored};
use crate::traffic::{Traffic, host_of};
use crate::underlay::{Conditions, Station, Stretch, Underlay, address_of};

/// The date at which every run begins, in Unix seconds.
const FIRST_DATE: u64 = 1_800_000_000;

/// A machine gained or lost a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkChange {
    /// When.
    pub at_ms: u64,
    /// The machine.
    pub machine: usize,
    /// The neighbour.
    pub peer: NodeId,
    /// Whether it was gained.
    pub linked: bool,
}

pub(crate) enum Timer {
    Poll,
    ReportTraffic,
    Sound,
    Silence(LinkId),
}

/// Simulated machines, and the network between them.
///
/// # Panics
///
/// A method that asks something of a machine that cannot do it, such as one that is off, panics.
pub struct Network {
    pub(crate) now_ms: u64,
    pub(crate) rng: fastrand::Rng,
    pub(crate) machines: Vec<Machine>,
    pub(crate) links: Links,
    pub(crate) timers: Agenda<(usize, Timer)>,
    pub(crate) traffic: Traffic,
    pub(crate) key_news: Vec<(usize, KeyNews)>,
    /// The date when `now_ms` was zero.
    epoch: SystemTime,
    changes: Vec<LinkChange>,
    calls: u64,
}

impl Network {
    pub(crate) fn empty(seed: u64, conditions: Conditions) -> Network {
        let mut rng = fastrand::Rng::with_seed(seed);
        Network {
            now_ms: 0,
            machines: Vec::new(),
            links: Links::new(Underlay::new(conditions, rng.fork())),
            rng,
            timers: Agenda::new(),
            traffic: Traffic::default(),
            epoch: SystemTime::UNIX_EPOCH + Duration::from_secs(FIRST_DATE),
            key_news: Vec::new(),
            changes: Vec::new(),
            calls: 0,
        }
    }

    pub(crate) fn add(&mut self, id: NodeId, tuning: Tuning, stored: Option<Stored>) -> usize {
        self.links.underlay.stations.push(Station { id, running: false, side: 0 });
        self.machines.push(Machine::new(tuning, stored));
        self.machines.len() - 1
    }

    /// The time, which is the same on all machines.
    pub fn now(&self) -> Now {
        Now { ms: self.now_ms, wall: self.epoch + Duration::from_millis(self.now_ms) }
    }

    /// A machine's node ID.
    pub fn id(&self, machine: usize) -> NodeId {
        self.links.underlay.stations[machine].id
    }

    /// A machine's one address in the simulated network. No other address answers.
    pub fn address(&self, machine: usize) -> SocketAddr {
        address_of(machine)
    }

    /// A running machine's control plane.
    pub fn overlay(&self, machine: usize) -> &Overlay {
        &self.machines[machine].process().expect("the machine is running").overlay
    }

    /// Hands an input to a running machine's control plane.
    pub(crate) fn with_overlay(&mut self, machine: usize, input: impl FnOnce(&mut Overlay, Now)) {
        let now = self.now();
        let process = self.machines[machine].process_mut().expect("the machine is running");
        input(&mut process.overlay, now);
        self.wake(machine, now.ms);
    }

    /// Every neighbour that was gained or lost so far, in order of time.
    pub fn link_changes(&self) -> &[LinkChange] {
        &self.changes
    }

    /// How many calls members have made so far, answered or not.
    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// Stops a machine at once. Its state folder is up to date.
    pub fn crash(&mut self, machine: usize) {
        self.machines[machine].store();
        self.machines[machine].activity = Activity::Off;
        self.links.crash(machine, self.now_ms);
    }

    /// Starts a machine from its state folder, after a crash if it was running.
    pub fn restart(&mut self, machine: usize) {
        if self.machines[machine].process().is_some() {
            self.crash(machine);
        }
        let (seed, now) = (self.rng.u64(..), self.now());
        self.machines[machine].boot(machine, seed, now);
        self.links.underlay.stations[machine].running = true;
        self.wake(machine, now.ms);
    }

    /// Copies a machine's state folder to a new machine, which is off.
    pub fn clone_machine(&mut self, machine: usize) -> usize {
        self.machines[machine].store();
        let Machine { tuning, stored, .. } = &self.machines[machine];
        self.add(self.id(machine), *tuning, stored.clone())
    }

    /// Cuts these machines off from the rest, in place of any earlier partition.
    pub fn partition(&mut self, island: &[usize]) {
        self.links.divide(|machine| island.contains(&machine).into(), self.now_ms);
    }

    /// Ends the partition.
    pub fn heal(&mut self) {
        self.partition(&[]);
    }

    /// Changes the delay and the loss from now on.
    pub fn set_conditions(&mut self, conditions: Conditions) {
        self.links.underlay.conditions = conditions;
    }

    /// Changes the way from one machine to another, and not the way back.
    pub fn set_stretch(&mut self, from: usize, to: usize, stretch: Stretch) {
        self.links.underlay.stretches.insert((from, to), stretch);
        if stretch.is_dark {
            self.links.find_cuts(self.now_ms);
        }
    }

    /// Changes both ways.
    pub fn set_path(&mut self, one: usize, other: usize, stretch: Stretch) {
        self.set_stretch(one, other, stretch);
        self.set_stretch(other, one, stretch);
    }

    /// Has this share of frames and probes come up to three seconds late, and as many come twice.
    pub fn set_mischief(&mut self, share: f64) {
        self.links.underlay.mischief = share;
    }

    /// Changes a running machine's part of the ring.
    pub fn tune(&mut self, machine: usize, tuning: Tuning) {
        self.machines[machine].tuning = tuning;
        self.configure(machine);
    }

    /// Sets one of a running machine's applications, as an outside control plane would.
    pub fn plan(&mut self, machine: usize, application: u8, plan: Plan) {
        self.machines[machine].plans.insert(application, plan);
        self.configure(machine);
    }

    pub(crate) fn configure(&mut self, machine: usize) {
        let settings = self.machines[machine].settings(machine);
        self.with_overlay(machine, |overlay, _| overlay.configure(settings));
    }

    /// Moves every machine's date on, while no time passes for its timers.
    pub fn skip_date(&mut self, by: Duration) {
        self.epoch += by;
    }

    /// Sends any bytes to a neighbour as a control message, as a faulty member might.
    pub fn send_message(&mut self, from: usize, to: usize, bytes: &[u8]) {
        self.links.send_message(self.link_between(from, to), bytes.to_vec(), self.now_ms);
    }

    pub(crate) fn link_between(&self, from: usize, to: usize) -> LinkId {
        let adjacency = self.overlay(from).adjacencies().find(|link| link.peer == self.id(to));
        adjacency.expect("the two are neighbours").link
    }

    /// Lets time pass.
    pub fn run_for(&mut self, ms: u64) {
        self.run_until(ms, |_| false);
    }

    /// Runs until `done`, which is asked whenever something has happened, and returns how long that
    /// took. Gives up after `limit_ms`.
    pub fn run_until(
        &mut self,
        limit_ms: u64,
        mut done: impl FnMut(&Network) -> bool,
    ) -> Option<u64> {
        let start = self.now_ms;
        while !done(self) {
            let times = [self.links.next_time(self.now_ms), self.timers.next_time()];
            match times.into_iter().flatten().min().filter(|&next| next <= start + limit_ms) {
                Some(next) => self.step(next),
                None => {
                    self.now_ms = start + limit_ms;
                    return None;
                }
            }
        }
        Some(self.now_ms - start)
    }

    fn step(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
        while let Some((machine, arrival)) = self.links.take_arrival(now_ms) {
            match (&self.machines[machine].activity, arrival) {
                (Activity::Running(_), Arrival::Event(event)) => {
                    self.with_overlay(machine, |overlay, now| overlay.handle(event, now));
                }
                (Activity::Running(_), Arrival::Parcel(sender, parcel)) => {
                    self.with_relay(machine, |relay| relay.from_link(sender, parcel));
                }
                (Activity::Applying { .. }, Arrival::Event(event)) => self.apply(machine, event),
                _ => {}
            }
        }
        while let Some((machine, timer)) = self.timers.take_due(now_ms) {
            match timer {
                Timer::Poll => self.poll(machine),
                Timer::ReportTraffic => self.report_traffic(machine),
                Timer::Sound => self.sound(machine),
                Timer::Silence(link) => self.fall_silent(machine, link),
            }
        }
    }

    fn wake(&mut self, machine: usize, time: u64) {
        if let Some(process) = self.machines[machine].process_mut()
            && process.wakes_at.replace(time) != Some(time)
        {
            self.timers.add(time, (machine, Timer::Poll));
        }
    }

    fn poll(&mut self, machine: usize) {
        let now = self.now();
        let process = self.machines[machine].process_mut();
        let Some(process) = process.filter(|process| process.wakes_at == Some(now.ms)) else {
            return;
        };
        process.wakes_at = None;
        let actions = process.overlay.poll(now);
        process.tables.applications = process.overlay.applications().to_vec();
        process.tables.choice = process.overlay.choice();
        if let Some(deadline) = process.overlay.deadline() {
            assert!(deadline > now.ms, "machine {machine} would spin");
            self.wake(machine, deadline);
        }
        self.plan_soundings(machine);
        actions.into_iter().for_each(|action| self.obey(machine, action));
    }

    fn obey(&mut self, machine: usize, action: Action) {
        let at_ms = self.now_ms;
        match action {
            Action::Dial { way: Way::Direct(contact), peer, tag, .. } => {
                let remote = contact.address().expect("simulated machines have no DNS names");
                self.calls += 1;
                self.links.dial(machine, Call::new(peer, Route::to(remote), tag), false, at_ms);
            }
            // No NAT is simulated, so no relay is, and a call through one goes unanswered.
            Action::Dial { .. } => {}
            Action::Admit(link, _) => self.links.admit(link, true),
            Action::Bar(link) => self.links.admit(link, false),
            Action::Send(link, bytes) => {
                let sent = &mut self.machines[machine].sent;
                *sent = (sent.0 + 1, sent.1 + bytes.len() as u64);
                self.links.send_message(link, bytes, at_ms);
            }
            Action::Close(link, reason) => self.links.close(link, reason, at_ms),
            Action::Judge(ticket, application) => self.judge(machine, ticket, &application),
            Action::Linked(peer) => {
                self.changes.push(LinkChange { at_ms, machine, peer, linked: true });
                if self.machines[machine].process().is_some_and(|process| process.knows_host) {
                    let hosts = vec![host_of(machine).to_bits()];
                    self.with_overlay(machine, |overlay, _| overlay.tell_leaves(peer, 0, hosts));
                }
            }
            Action::Unlinked { peer, .. } => {
                self.changes.push(LinkChange { at_ms, machine, peer, linked: false });
            }
            Action::Leaves { peer, hosts, .. } => {
                hosts.into_iter().for_each(|host| self.learn(machine, Mac::from_bits(host), peer));
            }
            Action::Post(messages) => {
                self.with_relay(machine, |relay| messages.iter().for_each(|it| relay.post(it)));
            }
            Action::Key(news) => self.key_news.push((machine, news)),
            Action::NewCredentials
            | Action::Revocation
            | Action::Rerouted { .. }
            | Action::Letter { .. }
            | Action::Witness { .. }
            | Action::Surveyed { .. }
            | Action::Refused { .. } => {}
        }
    }
}
