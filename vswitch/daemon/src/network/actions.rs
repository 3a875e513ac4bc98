//! Feeds each overlay what has happened, and carries out what it decides.

use std::collections::BTreeMap;
use std::sync::Arc;

use vswitch_api::event::{Event, Topic};
use vswitch_api::rpc::success;
use vswitch_api::{Error, Kind};
use vswitch_link::{Course, LinkId, NodeId};
use vswitch_overlay::{Action, Way};
use vswitch_packet::Mac;
use vswitch_ports::UdpSockets;
use vswitch_relay::Notice;
use vswitch_tunnelless::Pop;
use vswitch_workers::{Command, LinkCommand, NetworkId, News};

use super::Node;
use super::node::{Dial, link_keys};
use crate::Daemon;
use crate::config::{Remembered, record_members};
use crate::edit::Draft;

/// A roster's changes wait this long, so that a burst of them is one commit. What a crash loses,
/// the other members tell again.
const SAVE_DELAY_MS: u64 = 500;
const SAVE_RETRY_MS: u64 = 5000;

enum LinkChange {
    Linked,
    Moved(Course),
    Unlinked(String),
}

impl Daemon {
    pub(crate) fn hear(&mut self, news: News) -> Result<(), String> {
        let now = self.clock.now();
        let (id, news) = match news {
            News::Failed(cause) => return Err(cause),
            News::Strained => {
                self.balance();
                return Ok(());
            }
            News::Link(id, _)
            | News::Relay(id, _)
            | News::Stun(id, _)
            | News::Traffic(id, _)
            | News::Pop(id, ..) => (id, news),
        };
        let Some(node) = self.nodes.all.get_mut(&id) else { return Ok(()) };
        match news {
            News::Link(_, event) => node.overlay.handle(event, now),
            News::Stun(_, datagram) => node.nat.survey.hear_datagram(&datagram, now.ms),
            News::Traffic(_, sent) => {
                sent.into_iter().for_each(|(to, bytes)| node.overlay.note_traffic(to, bytes, now));
            }
            News::Relay(_, Notice::Probe(answer)) => self.hear_probe(id, answer),
            News::Relay(_, Notice::Mail(mail)) => {
                node.overlay.set_listening(self.server.is_followed(Topic::Key));
                node.overlay.read(&mail, now);
            }
            News::Relay(_, Notice::StandbyChanged(slot)) => self.change_standby(slot),
            News::Pop(_, worker, notices) => {
                if let Some(pop) = &mut node.pop {
                    notices.into_iter().for_each(|notice| pop.notice(worker, notice));
                }
            }
            News::Failed(_) | News::Strained => {}
        }
        Ok(())
    }

    /// Remote hosts are now behind another port than the bridge has learned.
    fn change_standby(&self, slot: u32) {
        if let Some(port) = self.devices.iter().find(|port| port.config.slot == slot) {
            self.config.bridges[&port.bridge].flow.macs.forget(|_| true);
        }
    }

    /// Does all that is due in every network.
    pub(crate) fn tend_networks(&mut self) {
        self.tend_each();
        // A request that goes on gives its network more to do, which may let it go further.
        while self.review_steering() {
            self.tend_each();
        }
    }

    fn tend_each(&mut self) {
        for id in self.nodes.ids() {
            loop {
                self.note_roster(id);
                self.tend_pop(id);
                let actions = self.nodes.at(id).overlay.poll(self.clock.now());
                // A link's first frames must find their routes, and its first calls their carrier.
                if self.review_nat(id) | self.take_routes(id) {
                    self.publish();
                    self.nodes.at(id).events.drain(..).for_each(|event| self.server.tell(&event));
                }
                if actions.is_empty() && !self.nodes.at(id).overlay.is_stirred() {
                    break;
                }
                actions.into_iter().for_each(|action| self.act(id, action));
            }
            self.note_roster(id);
            if self.nodes.at(id).save_at.is_some_and(|time| time <= self.clock.ms()) {
                self.save_node(id);
            }
            self.announce(id);
            self.review_inquiries(id);
            self.review_patients(id);
            self.review_leases(id);
            self.review_waiting(id);
        }
    }

    fn act(&mut self, id: NetworkId, action: Action) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        let command = |link: LinkId, command| {
            self.crew.send(link.worker.into(), Command::Link(id, command));
        };
        match action {
            Action::Admit(link, leeway) => command(link, LinkCommand::Admit(link, Some(leeway))),
            Action::Bar(link) => command(link, LinkCommand::Admit(link, None)),
            Action::Send(link, message) => command(link, LinkCommand::Send(link, message)),
            Action::Close(link, reason) => command(link, LinkCommand::Close(link, reason)),
            Action::Dial { way, peer, local, tag } => {
                let through_turn = matches!(way, Way::Turn(_));
                let lane = if let Way::Lane(_, lane) = way { Some(lane) } else { None };
                self.dial(id, way, Dial { peer, local, through_turn, tag, lane });
            }
            Action::Judge(ticket, application) => self.judge(id, ticket, &application),
            Action::NewCredentials => {
                node.save_at = Some(now_ms);
                match link_keys(node.overlay.credentials()) {
                    Ok(keys) => node.keys = keys,
                    Err(error) => tracing::warn!("{}: {error}", node.name()),
                }
                self.publish();
            }
            Action::Revocation => node.save_at = Some(now_ms),
            Action::Linked(peer) => {
                if node.overlay.adjacencies().all(|adjacency| adjacency.peer == peer) {
                    node.announcer.schedule(now_ms);
                }
                self.tell_leaves(id, peer);
                self.tell_of_link(id, peer, LinkChange::Linked);
            }
            Action::Unlinked { peer, reason, lost } => {
                if lost {
                    node.nat.check_mapping();
                }
                self.tell_of_link(id, peer, LinkChange::Unlinked(reason));
            }
            Action::Rerouted { peer, course } => {
                if course.is_relayed {
                    node.nat.check_mapping();
                }
                self.tell_of_link(id, peer, LinkChange::Moved(course));
            }
            Action::Witness { from, message } => self.hear_witness(id, from, message),
            Action::Leaves { peer, vni, hosts } => {
                let segments = self.devices.segments(node.name()).map(|(_, segment)| segment);
                for segment in segments.filter(|it| (it.application, it.vni.number()) == (0, vni)) {
                    for &host in &hosts {
                        segment.learn(
                            (host >> 48) as u16 & 0xfff,
                            Mac::from_bits(host),
                            peer,
                            now_ms,
                        );
                    }
                }
            }
            Action::Surveyed { node: member, links } => node.inquiries.note_links(member, links),
            Action::Post(messages) => {
                self.crew.send(0, Command::Link(id, LinkCommand::Post(messages)))
            }
            Action::Key(news) => self.hear_key_news(id, news),
            Action::Letter { from, letter } => self.hear_letter(id, from, letter),
            Action::Refused { route, reason } => node.note_refusal(route, &reason, now_ms),
        }
    }

    /// The leaves are the stations that the bridge has learned on its other ports.
    fn tell_leaves(&mut self, id: NetworkId, peer: NodeId) {
        let Node { overlay, config, .. } = self.nodes.at(id);
        for (port, segment) in self.devices.segments(&config.name) {
            let flow = &self.config.bridges[&port.bridge].flow;
            let Some(own) = flow.ports.get(port.config.number) else { continue };
            if segment.application != 0 || segment.standing_by_for().is_some() {
                continue;
            }
            let stations = flow.macs.entries(self.clock.seconds()).into_iter().filter(|station| {
                station.value != u64::from(own.number.0) && own.vlan.carries(station.segment)
            });
            let hosts = stations.map(|station| {
                let vlan = if port.config.tag.is_some() { 0 } else { station.segment };
                u64::from(vlan) << 48 | station.mac.to_bits()
            });
            overlay.tell_leaves(peer, segment.vni.number(), hosts.collect());
        }
    }

    fn tell_of_link(&mut self, id: NetworkId, peer: NodeId, change: LinkChange) {
        let node = self.nodes.at(id);
        let (network, name) = (node.name().to_owned(), node.name_of(peer));
        let (change, reason, text) = match change {
            LinkChange::Linked => ("linked", None, format!("linked with {name}")),
            LinkChange::Moved(course) => match crate::report::relay(node, course) {
                Some(relay) => ("relayed", None, format!("{name} is now relayed by {relay}")),
                None => ("direct", None, format!("{name} is now direct, at {}", course.route)),
            },
            LinkChange::Unlinked(why) => {
                ("unlinked", Some(why.clone()), format!("unlinked from {name}: {why}"))
            }
        };
        tracing::info!("{network}: {text}");
        let change = change.to_owned();
        self.server.tell(&Event::Peer { network, name, id: peer.to_string(), change, reason });
    }

    fn note_roster(&mut self, id: NetworkId) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        for changed in node.overlay.take_changed() {
            node.unsaved.insert(changed);
            node.pop.iter_mut().for_each(Pop::note_cards);
            node.save_at.get_or_insert(now_ms + SAVE_DELAY_MS);
            if node.overlay.roster().active(changed).is_none() {
                self.devices.segments(node.name()).for_each(|(_, segment)| segment.forget(changed));
            }
        }
    }

    pub(crate) fn save_nodes(&mut self) {
        self.nodes.ids().into_iter().for_each(|id| self.save_node(id));
    }

    fn save_node(&mut self, id: NetworkId) {
        let outcome = self.try_to_save(id);
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        node.save_at = outcome.is_err().then_some(now_ms + SAVE_RETRY_MS);
        match outcome {
            Ok(()) => (node.unsaved, node.save_error) = Default::default(),
            Err(error) if node.save_error.is_none() => {
                tracing::warn!("{}: {error}", node.name());
                node.save_error = Some(error.message);
            }
            Err(_) => {}
        }
    }

    fn try_to_save(&mut self, id: NetworkId) -> Result<(), Error> {
        let node = &self.nodes.all[&id];
        if node.leaving.is_some() {
            return Ok(());
        }
        let Draft { mut config, mut change, .. } = self.draft();
        let unsaved = node.unsaved.iter().copied();
        record_members(node.config.id, Some(node.overlay.roster()), unsaved, &mut change);
        if node.config.credentials != *node.overlay.credentials() {
            config.network_mut(node.name())?.credentials = node.overlay.credentials().clone();
        }
        self.commit(config, change)
    }

    /// Answers the client that waits for this node to join or to leave.
    fn review_waiting(&mut self, id: NetworkId) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        let (is_settled, is_alone) = (node.overlay.is_settled(), node.overlay.is_alone());
        if let Some((caller, _)) = node.joining.take_if(|(_, end)| is_settled || *end <= now_ms) {
            self.save_node(id);
            let report = self.network_report(&self.nodes.all[&id]);
            self.server.answer(caller, &success(report));
        } else if let Some((caller, _, departure)) =
            node.leaving.take_if(|(_, end, _)| is_alone || *end <= now_ms)
        {
            self.retire(id);
            self.publish();
            self.server.answer(caller, &success(departure));
        }
    }

    /// Takes a node out, and answers whoever still waits on it.
    fn retire(&mut self, id: NetworkId) -> Option<Node> {
        let node = self.nodes.all.remove(&id)?;
        let gone = Err(Kind::Unreachable.because("the network's links were closed meanwhile"));
        let patients = node.patients.iter().map(|patient| patient.caller);
        let by_key = node.senders.values().map(|it| it.0).chain(node.leases.callers());
        let others = patients.chain(by_key).chain(node.joining.map(|it| it.0));
        for caller in node.inquiries.callers().chain(others) {
            self.server.answer(caller, &gone);
        }
        Some(node)
    }

    /// Gives each node its part of the configuration. One that listens elsewhere starts anew.
    pub(crate) fn configure_nodes(&mut self, mut sockets: BTreeMap<String, Arc<UdpSockets>>) {
        for config in self.config.networks.clone().into_values() {
            let Ok(node) = self.nodes.get_mut(&config.name) else { continue };
            if node.config.listen == config.listen {
                node.configure(&config);
                continue;
            }
            let sockets = sockets.remove(&config.name).ok_or(Kind::Device.because("it is moving"));
            let (id, roster) = (node.id, node.overlay.roster().clone());
            let memory = Remembered { roster, leases: node.held_leases() };
            match Node::new(config, memory, sockets, self.binder.workers, self.clock.now()) {
                Ok(new) => {
                    let unsaved = self.retire(id).map(|old| old.unsaved).unwrap_or_default();
                    self.nodes.insert(Node { unsaved, save_at: Some(0), ..new });
                }
                Err(error) => tracing::warn!("{}: {error}", node.name()),
            }
        }
    }

    /// Binds the sockets that are missing, and tells each node the host's addresses.
    pub(crate) fn follow_addresses(&mut self) {
        let addresses = self.devices.host.netlink.global_addresses().unwrap_or_default();
        let index = |port: &crate::devices::LivePort| port.interface.as_ref().map(|it| it.index);
        for node in self.nodes.all.values_mut() {
            if node.sockets.is_err() {
                node.sockets = self.binder.bind(node.config.listen);
            }
            let entrances: Vec<_> = self.devices.entrances(node.name()).filter_map(index).collect();
            let (inside, outside): (Vec<_>, Vec<_>) =
                addresses.iter().partition(|(index, _)| entrances.contains(index));
            node.locate(outside.into_iter().map(|(_, ip)| ip));
            node.announcer.follow(inside.into_iter().collect(), self.clock.ms());
        }
    }
}
