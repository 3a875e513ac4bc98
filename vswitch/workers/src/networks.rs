//! A worker's links, and the relay between them and its ports.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use vswitch_link::{Datagram, Endpoint, Intake, LinkId, NodeId, Parcel, Route, SocketNo, Wire};
use vswitch_nat::discovery::stun;
use vswitch_nat::{Handoff, Traversal};
use vswitch_packet::{DropReason, Frame};
use vswitch_ports::UdpQueue;
use vswitch_ports::io::{Arrival, Completion, Outgoing, refusal_reason};
use vswitch_relay::{Notice, Output, Relay, Shaper};

use crate::mailbox::{HANDOFF_LEN, Shared};
use crate::ports::Ports;
use crate::sockets::{Sockets, Spare, Spares};
use crate::worker::{Context, Owner};
use crate::{LinkCommand, LinkReport, NetworkId, News, Switch};

const TRAFFIC_PERIOD: Duration = Duration::from_secs(1);

/// What a network's relay has decided, and is not yet carried out.
#[derive(Default)]
struct Pending {
    parcels: Vec<(LinkId, Parcel)>,
    traffic: HashMap<NodeId, u64>,
}

struct Network {
    config: crate::Network,
    socket: UdpQueue,
    links: Traversal,
    pending: Pending,
    shaper: Shaper,
    report_traffic_at: Option<Instant>,
}

/// Where a relay's frames go on a worker.
pub struct Outlets<'a> {
    network: NetworkId,
    pending: &'a mut Pending,
    ports: &'a mut Ports,
    shared: &'a Shared,
}

impl Output for Outlets<'_> {
    #[inline]
    fn link(&mut self, link: LinkId, parcel: Parcel) {
        self.pending.parcels.push((link, parcel));
    }

    #[inline]
    fn bridge(&mut self, port: u32, frame: Frame) {
        self.ports.arrive(port, frame);
    }

    #[inline]
    fn demand(&mut self, node: NodeId, bytes: usize) {
        *self.pending.traffic.entry(node).or_default() += bytes as u64;
    }

    fn notice(&mut self, notice: Notice) {
        self.shared.tell(News::Relay(self.network, notice));
    }
}

impl Network {
    /// Sends what the relay has decided and the links have to say, here or by another worker.
    fn flush(&mut self, spares: &mut Spares, to_wake: &mut Vec<u8>, context: &mut Context<'_>) {
        let (id, Context { io, pool, drops, epoch, now, shared, .. }) = (self.config.id, context);
        let shaping = self.config.tables.shaping.as_deref();
        if shaping.is_some() || self.shaper.deadline().is_some() {
            self.shaper.shape(shaping, &mut self.pending.parcels, *now - *epoch, (pool, drops));
        }
        for (link, parcel) in self.pending.parcels.drain(..) {
            self.links.send_parcel(link, parcel, pool, drops);
        }
        let (network, main) = (&self.config, &self.socket);
        self.links.flush(*now, &mut Sockets { network, main, spares, now: *now, io, pool }, drops);
        self.links.events().for_each(|event| shared.tell(News::Link(id, event)));
        for (worker, handoff) in self.links.handoffs() {
            match shared.mailboxes[usize::from(worker)].handoff.push((id, handoff)) {
                Ok(()) if to_wake.contains(&worker) => {}
                Ok(()) => to_wake.push(worker),
                Err((
                    _,
                    Handoff::Parcel(_, Parcel { frame, .. }) | Handoff::Datagram(_, frame),
                )) => {
                    drops.add(DropReason::HandoffFull, 1);
                    pool.give(frame);
                }
            }
        }
    }

    #[inline]
    fn receive(
        &mut self,
        socket: SocketNo,
        bytes: &[u8],
        arrival: Arrival,
        context: &mut Context<'_>,
    ) {
        let Arrival { from: remote, to: local, stride } = arrival;
        if socket == SocketNo::MAIN && stun::is_answer(&bytes[..stride.min(bytes.len())]) {
            let news = |answer: &[u8]| News::Stun(self.config.id, answer.to_vec());
            return bytes.chunks(stride).for_each(|answer| context.shared.tell(news(answer)));
        }
        let route = Route::Direct { remote, local, socket };
        self.links.receive(route, bytes, stride, context.now, &mut context.drops);
    }

    fn report_traffic(&mut self, context: &Context<'_>) {
        if !self.pending.traffic.is_empty()
            && *self.report_traffic_at.get_or_insert(context.now + TRAFFIC_PERIOD) <= context.now
        {
            self.report_traffic_at = None;
            context
                .shared
                .tell(News::Traffic(self.config.id, self.pending.traffic.drain().collect()));
        }
    }
}

#[derive(Default)]
pub struct Networks {
    networks: Vec<Network>,
    spares: Spares,
    arrived: Vec<Parcel>,
    to_wake: Vec<u8>,
    /// A command has left something to send.
    commanded: bool,
}

impl Networks {
    fn get(&mut self, id: NetworkId) -> Option<&mut Network> {
        self.networks.iter_mut().find(|network| network.config.id == id)
    }

    pub fn reconfigure(&mut self, switch: &Switch, context: &mut Context<'_>) -> io::Result<()> {
        let is_gone = |old: &mut Network| switch.networks.iter().all(|new| new.id != old.config.id);
        for mut gone in self.networks.extract_if(.., is_gone) {
            let id = gone.config.id;
            gone.links.endpoint.close_all("the node is stopping", context.now);
            gone.flush(&mut self.spares, &mut self.to_wake, context);
            self.spares.close(|spare| spare.network == id, &mut context.io, &mut context.pool)?;
            context.io.unwatch(Owner::Network(id).token(), &mut context.pool)?;
        }
        for new in &switch.networks {
            if self.get(new.id).is_none() {
                let (socket, worker) = (new.sockets.queue(context.index), context.index as u8);
                context.io.watch(Owner::Network(new.id).token(), socket.source())?;
                let endpoint = Endpoint::new((*new.settings).clone(), worker);
                let crew = (worker, context.shared.mailboxes.len());
                let links = Traversal::new(endpoint, crew, new.tables.probe_mark());
                let (config, pending) = (new.clone(), Pending::default());
                self.networks.push(Network {
                    config,
                    socket,
                    links,
                    pending,
                    shaper: Shaper::default(),
                    report_traffic_at: None,
                });
            }
            let Some(Network { config, links, .. }) = self.get(new.id) else { continue };
            if !Arc::ptr_eq(&std::mem::replace(config, new.clone()).settings, &new.settings) {
                links.endpoint.set_tls(new.settings.tls.clone());
            }
            links.situate(&new.situation, context.now);
            self.commanded = true;
        }
        Ok(())
    }

    pub fn complete(&mut self, owner: Owner, completion: Completion, context: &mut Context<'_>) {
        let (id, number, spare) = match owner {
            Owner::Network(id) => (id, SocketNo::MAIN, None),
            Owner::Spare(index) => match self.spares.get(index) {
                Some(Spare { network, number, queue }) => (*network, *number, Some(queue)),
                None => return,
            },
            Owner::Port(_) | Owner::Queue(_) => return,
        };
        let Some(network) = self.networks.iter_mut().find(|it| it.config.id == id) else { return };
        match completion {
            Completion::Datagrams { bytes, arrival, .. } => {
                network.receive(number, &bytes, arrival, context);
                context.pool.give(bytes);
            }
            Completion::Refused { token, outgoing: Outgoing::Datagrams(refused), errno } => {
                let Context { io, pool, drops, now, .. } = context;
                if errno == libc::EMSGSIZE {
                    let remote = SocketAddr::new(refused.to.ip().to_canonical(), refused.to.port());
                    let len = refused.segment_size.unwrap_or(refused.bytes.len());
                    network.links.endpoint.note_too_long(remote, len, *now);
                }
                // To QUIC, a datagram that was refused is one that was lost.
                let socket = spare.unwrap_or(&mut network.socket);
                if !socket.resend_singly(&refused, errno, *now, (token, io, pool))
                    && refusal_reason(errno) == DropReason::TxQueueFull
                {
                    drops.add(DropReason::TxQueueFull, 1);
                }
                io.recycle(refused.bytes);
            }
            Completion::Refused { .. } | Completion::Frame { .. } | Completion::Unusable { .. } => {
            }
        }
    }

    /// Relays the frames that links have received, and says whether there were any.
    pub fn receive(&mut self, ports: &mut Ports, context: &mut Context<'_>) -> bool {
        let Context { index, shared, pool, drops, now, now_ms, meter, .. } = context;
        let mut busy = false;
        let handed = std::iter::from_fn(|| shared.mailboxes[*index].handoff.pop());
        for (id, handoff) in handed.take(HANDOFF_LEN) {
            busy = true;
            match self.get(id) {
                Some(network) => network.links.take(handoff, *now, pool, drops),
                None => drops.add(DropReason::NoLink, 1),
            }
        }
        for Network { config, links, pending, .. } in &mut self.networks {
            let intake = &mut Intake { parcels: &mut self.arrived, pool, drops };
            links.collect((*now, *now_ms), intake, |sender, Intake { parcels, pool, drops }| {
                meter.note_link_frames(parcels.len());
                let out = Outlets { network: config.id, pending, ports, shared };
                let mut relay = Relay { tables: &config.tables, now_ms: *now_ms, pool, drops, out };
                parcels.drain(..).for_each(|parcel| relay.from_link(sender, parcel));
                busy = true;
            });
        }
        busy
    }

    /// Lends a network's relay, if the network is running.
    pub fn with_relay(
        &mut self,
        id: NetworkId,
        ports: &mut Ports,
        Context { shared, pool, drops, now_ms, .. }: &mut Context<'_>,
        work: impl FnOnce(&mut Relay<'_, Outlets<'_>>),
    ) {
        if let Some(Network { config, pending, .. }) = self.get(id) {
            let out = Outlets { network: id, pending, ports, shared };
            work(&mut Relay { tables: &config.tables, now_ms: *now_ms, pool, drops, out });
        }
    }

    pub fn transmit(&mut self, context: &mut Context<'_>) {
        self.commanded = false;
        for network in &mut self.networks {
            network.flush(&mut self.spares, &mut self.to_wake, context);
            network.report_traffic(context);
        }
        for worker in self.to_wake.drain(..) {
            context.shared.mailboxes[usize::from(worker)].doorbell.ring();
        }
    }

    pub fn obey(
        &mut self,
        id: NetworkId,
        command: LinkCommand,
        ports: &mut Ports,
        context: &mut Context<'_>,
    ) {
        self.commanded = true;
        let network = self.networks.iter_mut().find(|it| it.config.id == id);
        let Some(Network { config, socket, links, .. }) = network else { return };
        let (spares, io, pool) = (&mut self.spares, &mut context.io, &mut context.pool);
        let now = context.now;
        let mut sockets = Sockets { network: config, main: socket, spares, now, io, pool };
        match command {
            LinkCommand::Dial(call) => links.dial(call, now, &mut sockets),
            LinkCommand::Admit(link, leeway) => links.admit(link, leeway, now),
            LinkCommand::Send(link, message) => links.endpoint.send_message(link, &message, now),
            LinkCommand::Close(link, reason) => links.endpoint.close(link, reason, now),
            LinkCommand::Emit(to, bytes) => drop(sockets.send(Datagram::new(bytes, Route::to(to)))),
            LinkCommand::Probe { application, to, ttl, number } => {
                self.with_relay(id, ports, context, |relay| {
                    relay.probe(application, to, ttl, number)
                });
            }
            LinkCommand::Post(messages) => self.with_relay(id, ports, context, |relay| {
                messages.iter().for_each(|message| relay.post(message))
            }),
        }
    }

    pub fn has_work(&self) -> bool {
        self.commanded
    }

    pub fn deadline(&self, epoch: Instant) -> Option<Instant> {
        let deadlines = self.networks.iter().flat_map(|network| {
            let departure = network.shaper.deadline().map(|time| epoch + time);
            [network.links.deadline(), network.report_traffic_at, departure]
        });
        deadlines.flatten().min()
    }

    pub fn reports(&self) -> Vec<LinkReport> {
        let links = self.networks.iter().flat_map(|Network { config, links, .. }| {
            let report = |(link, stats)| LinkReport {
                network: config.id,
                link,
                stats,
                obstacle: links.obstacle(link),
            };
            links.endpoint.stats().map(report)
        });
        links.collect()
    }
}
