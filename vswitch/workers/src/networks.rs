//! A worker's links, and the relay between them and its ports.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use vswitch_link::{Datagram, Endpoint, Intake, LinkId, LinkStats, NodeId, Parcel, Settings, Wire};
use vswitch_packet::{BATCH, DropReason, Frame, Pool};
use vswitch_ports::UdpQueue;
use vswitch_ports::io::{Completion, Datagrams, Io, Outgoing, Token, refusal_reason};
use vswitch_relay::{Notice, Output, Relay};

use crate::mailbox::Shared;
use crate::ports::Ports;
use crate::worker::{Context, Owner};
use crate::{LinkCommand, NetworkId, News, Switch};

const TRAFFIC_PERIOD: Duration = Duration::from_secs(1);

/// What a network's relay has decided, and is not yet carried out.
#[derive(Default)]
struct Pending {
    parcels: Vec<(LinkId, Parcel)>,
    traffic: HashMap<NodeId, u64>,
}

struct Network {
    id: NetworkId,
    socket: UdpQueue,
    settings: Arc<Settings>,
    endpoint: Endpoint,
    pending: Pending,
    report_traffic_at: Option<Instant>,
}

/// Where a relay's frames go on a worker.
pub struct Queues<'a> {
    network: NetworkId,
    pending: &'a mut Pending,
    ports: &'a mut Ports,
    shared: &'a Shared,
}

impl Output for Queues<'_> {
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

/// A worker's UDP socket, as an endpoint sees it.
struct Socket<'a> {
    queue: &'a UdpQueue,
    token: Token,
    now: Instant,
    io: &'a mut Io,
    pool: &'a mut Pool,
}

impl Wire for Socket<'_> {
    fn max_segments(&self) -> usize {
        self.queue.max_segments(self.now)
    }

    fn send(&mut self, Datagram { bytes, to, from, segment_size }: Datagram) -> Vec<u8> {
        self.queue.send(
            Datagrams { bytes, to, from, segment_size },
            self.token,
            self.io,
            self.pool,
        );
        self.io.spare_buffer()
    }

    fn pool(&mut self) -> &mut Pool {
        self.pool
    }
}

impl Network {
    fn flush(&mut self, Context { io, pool, drops, now, shared, .. }: &mut Context<'_>) {
        let token = Owner::Network(self.id).token();
        self.endpoint.flush(
            *now,
            &mut Socket { queue: &self.socket, token, now: *now, io, pool },
            drops,
        );
        self.endpoint.events().for_each(|event| shared.tell(News::Link(self.id, event)));
    }

    /// Gives each parcel to its link, or to the worker that runs that.
    fn dispatch(
        &mut self,
        to_wake: &mut Vec<u8>,
        Context { index, shared, pool, drops, .. }: &mut Context<'_>,
    ) {
        for (link, parcel) in self.pending.parcels.drain(..) {
            if usize::from(link.worker) == *index {
                self.endpoint.send_parcel(link, parcel, pool, drops);
                continue;
            }
            match shared.mailboxes[usize::from(link.worker)].handoff.push((self.id, link, parcel)) {
                Ok(()) if to_wake.contains(&link.worker) => {}
                Ok(()) => to_wake.push(link.worker),
                Err((_, _, parcel)) => {
                    drops.add(DropReason::HandoffFull, 1);
                    pool.give(parcel.frame);
                }
            }
        }
    }

    fn report_traffic(&mut self, context: &Context<'_>) {
        if !self.pending.traffic.is_empty()
            && *self.report_traffic_at.get_or_insert(context.now + TRAFFIC_PERIOD) <= context.now
        {
            self.report_traffic_at = None;
            context.shared.tell(News::Traffic(self.id, self.pending.traffic.drain().collect()));
        }
    }
}

#[derive(Default)]
pub struct Networks {
    networks: Vec<Network>,
    arrived: Vec<Parcel>,
    to_wake: Vec<u8>,
    /// A command has left something to send.
    commanded: bool,
}

impl Networks {
    fn get(&mut self, id: NetworkId) -> Option<&mut Network> {
        self.networks.iter_mut().find(|network| network.id == id)
    }

    pub fn reconfigure(&mut self, switch: &Switch, context: &mut Context<'_>) -> io::Result<()> {
        let is_gone = |old: &mut Network| switch.networks.iter().all(|new| new.id != old.id);
        for mut gone in self.networks.extract_if(.., is_gone) {
            gone.endpoint.close_all("the node is stopping", context.now);
            gone.flush(context);
            context.io.unwatch(Owner::Network(gone.id).token(), &mut context.pool)?;
        }
        for new in &switch.networks {
            match self.get(new.id) {
                Some(old) if Arc::ptr_eq(&old.settings, &new.settings) => {}
                Some(old) => {
                    old.settings = new.settings.clone();
                    old.endpoint.set_tls(new.settings.tls.clone());
                }
                None => {
                    let socket = new.sockets.queue(context.index);
                    context.io.watch(Owner::Network(new.id).token(), socket.source())?;
                    self.networks.push(Network {
                        id: new.id,
                        socket,
                        settings: new.settings.clone(),
                        endpoint: Endpoint::new((*new.settings).clone(), context.index as u8),
                        pending: Pending::default(),
                        report_traffic_at: None,
                    });
                }
            }
        }
        Ok(())
    }

    pub fn complete(&mut self, id: NetworkId, completion: Completion, context: &mut Context<'_>) {
        let (Some(network), Context { io, pool, drops, now, .. }) = (self.get(id), context) else {
            return;
        };
        match completion {
            Completion::Datagrams { bytes, arrival, .. } => {
                network.endpoint.receive((arrival.from, arrival.to), &bytes, arrival.stride, *now);
                pool.give(bytes);
            }
            Completion::Refused { token, outgoing: Outgoing::Datagrams(refused), errno } => {
                if errno == libc::EMSGSIZE {
                    let remote = SocketAddr::new(refused.to.ip().to_canonical(), refused.to.port());
                    let len = refused.segment_size.unwrap_or(refused.bytes.len());
                    network.endpoint.note_too_long(remote, len, *now);
                }
                // To QUIC, a datagram that was refused is one that was lost.
                if !network.socket.resend_singly(&refused, errno, *now, (token, io, pool))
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
    pub fn receive(
        &mut self,
        switch: &Switch,
        ports: &mut Ports,
        context: &mut Context<'_>,
    ) -> bool {
        let Context { index, shared, pool, drops, now, now_ms, .. } = context;
        let mut busy = false;
        let handed = std::iter::from_fn(|| shared.mailboxes[*index].handoff.pop());
        for (id, link, parcel) in handed.take(2 * BATCH) {
            busy = true;
            match self.get(id) {
                Some(network) => network.endpoint.send_parcel(link, parcel, pool, drops),
                None => drops.add(DropReason::NoLink, 1),
            }
        }
        for Network { id, endpoint, pending, .. } in &mut self.networks {
            let Some(config) = switch.networks.iter().find(|config| config.id == *id) else {
                continue;
            };
            let intake = &mut Intake { parcels: &mut self.arrived, pool, drops };
            endpoint.collect(*now, intake, |sender, Intake { parcels, pool, drops }| {
                let out = Queues { network: *id, pending, ports, shared };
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
        switch: &Switch,
        ports: &mut Ports,
        Context { shared, pool, drops, now_ms, .. }: &mut Context<'_>,
        work: impl FnOnce(&mut Relay<'_, Queues<'_>>),
    ) {
        if let Some((network, config)) =
            self.get(id).zip(switch.networks.iter().find(|config| config.id == id))
        {
            let out = Queues { network: id, pending: &mut network.pending, ports, shared };
            work(&mut Relay { tables: &config.tables, now_ms: *now_ms, pool, drops, out });
        }
    }

    pub fn transmit(&mut self, context: &mut Context<'_>) {
        self.commanded = false;
        for network in &mut self.networks {
            network.dispatch(&mut self.to_wake, context);
            network.flush(context);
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
        switch: &Switch,
        ports: &mut Ports,
        context: &mut Context<'_>,
    ) {
        self.commanded = true;
        let Some(Network { endpoint, .. }) = self.get(id) else { return };
        match command {
            LinkCommand::Dial(call) => endpoint.dial(call, context.now),
            LinkCommand::Admit(link, admitted) => endpoint.admit(link, admitted),
            LinkCommand::Send(link, message) => endpoint.send_message(link, &message, context.now),
            LinkCommand::Close(link, reason) => endpoint.close(link, reason, context.now),
            LinkCommand::Probe { application, to, ttl, number } => {
                self.with_relay(id, switch, ports, context, |relay| {
                    relay.probe(application, to, ttl, number)
                });
            }
        }
    }

    pub fn has_work(&self) -> bool {
        self.commanded
    }

    pub fn deadline(&self) -> Option<Instant> {
        let deadlines = self
            .networks
            .iter()
            .flat_map(|network| [network.endpoint.deadline(), network.report_traffic_at]);
        deadlines.flatten().min()
    }

    pub fn link_stats(&self) -> Vec<(NetworkId, LinkId, LinkStats)> {
        let links = self.networks.iter().flat_map(|network| {
            network.endpoint.stats().map(|(link, stats)| (network.id, link, stats))
        });
        links.collect()
    }
}
