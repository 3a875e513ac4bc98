//! A worker's ports, and the way of a batch from one to the others.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use vswitch_flow::{CacheStats, Datapath, Sink};
use vswitch_packet::{DropCounts, DropReason, Egress, Frame};
use vswitch_ports::Sender;
use vswitch_ports::io::{Completion, Outgoing, refusal_reason};
use vswitch_tunnelless::Order;

use crate::networks::Networks;
use crate::pops::{Pops, Post};
use crate::switch::count;
use crate::worker::{Context, Owner};
use crate::{Backing, MAX_PATCH_HOPS, NetworkId, Port, PortCounters, Switch};

/// The buffer memory that may cross patch ports in one turn. Flooding in a loop of them doubles it
/// at each hop.
const PATCH_BUDGET: usize = 64 << 20;
/// How long a device is sent only finished frames after it has refused an offload.
const OFFLOAD_PAUSE: Duration = Duration::from_secs(1);

/// Frames that wait at each port, and the ports that have any.
#[derive(Default)]
struct Batches {
    frames: Vec<Vec<Frame>>,
    waiting: Vec<u32>,
}

impl Batches {
    #[inline]
    fn of(&mut self, port: u32) -> &mut Vec<Frame> {
        let frames = &mut self.frames[port as usize];
        if frames.is_empty() {
            self.waiting.push(port);
        }
        frames
    }
}

/// Where one batch's frames go.
struct Outputs<'a> {
    outgoing: &'a mut Batches,
    drops: &'a mut DropCounts,
    dropped: u64,
}

impl Sink for Outputs<'_> {
    #[inline]
    fn output(&mut self, index: u32, frame: Frame) {
        self.outgoing.of(index).push(frame);
    }

    #[inline]
    fn output_all(&mut self, index: u32, frames: &mut Vec<Frame>) {
        match self.outgoing.of(index) {
            waiting if waiting.is_empty() => std::mem::swap(waiting, frames),
            waiting => waiting.append(frames),
        }
    }

    #[inline]
    fn dropped(&mut self, reason: DropReason) {
        self.drops.add(reason, 1);
        self.dropped += 1;
    }
}

#[derive(Default)]
struct Slot {
    sender: Option<Box<dyn Sender>>,
    plain_until: Option<Instant>,
}

#[derive(Default)]
pub struct Ports {
    config: Arc<Vec<Option<Port>>>,
    slots: Vec<Slot>,
    /// The ports that may have accepted sends and not finished them.
    unfinished: Vec<u32>,
    /// One for each bridge.
    datapaths: Vec<Datapath>,
    incoming: Batches,
    outgoing: Batches,
    fitted: Vec<Frame>,
    pub pops: Pops,
}

fn bytes(frames: &[Frame]) -> u64 {
    frames.iter().map(|frame| frame.len() as u64).sum()
}

fn count_sent(counters: &PortCounters, frames: &[Frame]) {
    count(&counters.tx_packets, frames.len() as u64);
    count(&counters.tx_bytes, bytes(frames));
}

/// Takes back the count of frames that turned out not to be sent.
fn uncount_sent(counters: &PortCounters, frames: &[Frame]) {
    count(&counters.tx_packets, (frames.len() as u64).wrapping_neg());
    count(&counters.tx_bytes, bytes(frames).wrapping_neg());
}

impl Ports {
    pub fn reconfigure(
        &mut self,
        old: &Switch,
        new: &Switch,
        context: &mut Context<'_>,
    ) -> io::Result<()> {
        self.datapaths.resize_with(self.datapaths.len().max(new.bridges.len()), Datapath::default);
        for (index, datapath) in self.datapaths.iter_mut().enumerate() {
            // The control thread still holds the old rules now, so it is the one to free them.
            match (old.bridges.get(index), new.bridges.get(index)) {
                (_, Some(Some(bridge))) => datapath.follow(bridge),
                (Some(Some(_)), _) => datapath.release(),
                _ => {}
            }
        }
        self.pops.reconfigure(new);
        if Arc::ptr_eq(&self.config, &new.ports) {
            return Ok(());
        }
        let len = self.slots.len().max(new.ports.len());
        self.slots.resize_with(len, Slot::default);
        self.incoming.frames.resize_with(len, Vec::new);
        self.outgoing.frames.resize_with(len, Vec::new);
        for (index, slot) in (0..).zip(&mut self.slots) {
            let device = |ports: &[Option<Port>]| match ports.get(index as usize) {
                Some(Some(Port { backing: Backing::Device(device, _), .. })) => {
                    Some(device.clone())
                }
                _ => None,
            };
            let (before, after) = (device(&self.config), device(&new.ports));
            let address = |device: &Option<Arc<_>>| {
                device.as_ref().map(|device| Arc::as_ptr(device) as *const ())
            };
            if address(&before) != address(&after) {
                if before.is_some() {
                    context.io.unwatch(Owner::Port(index).token(), &mut context.pool)?;
                }
                let sender = after.map(|device| device.sender(context.index));
                *slot = Slot { sender, plain_until: None };
            }
        }
        self.config = new.ports.clone();
        Ok(())
    }

    /// Takes a frame that has come in by `port`.
    #[inline]
    pub fn arrive(&mut self, port: u32, frame: Frame) {
        if (port as usize) < self.slots.len() {
            self.incoming.of(port).push(frame);
        }
    }

    /// Has `fill` add frames that have come in by `port`, and says how many it added.
    #[inline]
    pub fn fetch(&mut self, port: u32, fill: impl FnOnce(&mut Vec<Frame>)) -> usize {
        let frames = &mut self.incoming.frames[port as usize];
        let before = frames.len();
        fill(frames);
        if before == 0 && !frames.is_empty() {
            self.incoming.waiting.push(port);
        }
        frames.len() - before
    }

    /// Counts frames that came in by a port and never reached its bridge.
    pub fn count_unusable(&self, port: u32, frames: u64, context: &Context<'_>) {
        if let Some(Some(port)) = self.config.get(port as usize) {
            count(&port.counters[context.index].rx_packets, frames);
            count(&port.counters[context.index].rx_dropped, frames);
        }
    }

    /// Takes back a frame that the kernel would not send.
    pub fn complete(&mut self, index: u32, completion: Completion, context: &mut Context<'_>) {
        let (Some(Some(port)), Completion::Refused { outgoing: Outgoing::Frame(frame), errno, .. }) =
            (self.config.get(index as usize), completion)
        else {
            return;
        };
        let counters = &port.counters[context.index];
        uncount_sent(counters, std::slice::from_ref(&frame));
        if errno == libc::EINVAL && frame.offload.gso.is_some() {
            self.slots[index as usize].plain_until = Some(context.now + OFFLOAD_PAUSE);
            return self.outgoing.of(index).push(frame);
        }
        count(&counters.tx_dropped, 1);
        context.drops.add(refusal_reason(errno), 1);
        context.pool.give(frame);
    }

    /// Has the station of a network's PoP carry out orders.
    pub fn order(&mut self, network: NetworkId, orders: Vec<Order>, context: &mut Context<'_>) {
        if let Some(post) = self.pops.all.iter_mut().find(|post| post.network == network) {
            orders.into_iter().for_each(|order| post.station.obey(order, &mut context.turn()));
        }
        self.tend_stations(context);
        self.pops.tell(context);
    }

    /// Lets the stations do what is due, and takes the frames that they have.
    #[inline]
    pub fn tend_stations(&mut self, context: &mut Context<'_>) {
        self.pops.all.iter_mut().for_each(|post| post.station.tend(&mut context.turn()));
        self.empty_stations();
    }

    #[inline]
    fn empty_stations(&mut self) {
        for Post { port, station, .. } in &mut self.pops.all {
            if !station.to_bridge.is_empty() {
                self.incoming.of(*port).append(&mut station.to_bridge);
            }
            // These go along with whatever the bridge has for the uplink, even if that is nothing.
            if !station.to_uplink.is_empty() && !self.outgoing.waiting.contains(port) {
                self.outgoing.waiting.push(*port);
            }
        }
    }

    /// Has devices go on with the sends that they have accepted.
    #[inline]
    pub fn proceed(&mut self) {
        let slots = &mut self.slots;
        let goes_on =
            |port: &u32| slots[*port as usize].sender.as_mut().is_some_and(|it| it.proceed());
        self.unfinished.retain(goes_on);
    }

    pub fn has_work(&self) -> bool {
        !self.unfinished.is_empty()
            || !self.incoming.waiting.is_empty()
            || !self.outgoing.waiting.is_empty()
    }

    /// Takes every frame that has arrived to the ports that it leaves by, and says whether there
    /// were any. Each round ends at a patch port.
    pub fn forward(
        &mut self,
        switch: &Switch,
        networks: &mut Networks,
        context: &mut Context<'_>,
    ) -> bool {
        let (mut budget, mut hops) = (PATCH_BUDGET, 0);
        while !self.incoming.waiting.is_empty() || !self.outgoing.waiting.is_empty() {
            self.run_tables(switch, context);
            self.empty_stations();
            if hops == MAX_PATCH_HOPS {
                budget = 0;
            }
            while let Some(index) = self.outgoing.waiting.pop() {
                let mut frames = std::mem::take(&mut self.outgoing.frames[index as usize]);
                self.send(index, &mut frames, &mut budget, (switch, networks), context);
                self.outgoing.frames[index as usize] = frames;
            }
            self.empty_stations();
            hops += 1;
        }
        hops > 0
    }

    fn run_tables(&mut self, switch: &Switch, context: &mut Context<'_>) {
        for index in self.incoming.waiting.drain(..) {
            let frames = &mut self.incoming.frames[index as usize];
            let port = self.config.get(index as usize).and_then(Option::as_ref);
            let Some((port, Some(bridge))) = port.map(|port| (port, &switch.bridges[port.bridge]))
            else {
                discard(frames, DropReason::NoSuchPort, context);
                continue;
            };
            let counters = &port.counters[context.index];
            context.meter.note_batch(frames.len());
            count(&counters.rx_packets, frames.len() as u64);
            count(&counters.rx_bytes, bytes(frames));
            let drops_before = context.drops.total();
            if let Some(station) = self.pops.at(index) {
                station.arrive(frames, &mut context.turn());
            }
            let dropped = context.drops.total() - drops_before;
            let mut outputs =
                Outputs { outgoing: &mut self.outgoing, drops: &mut context.drops, dropped };
            let datapath = &mut self.datapaths[port.bridge];
            datapath.process(
                bridge,
                port.number,
                frames,
                context.now_ms,
                &mut context.pool,
                &mut outputs,
            );
            count(&counters.rx_dropped, outputs.dropped);
        }
    }

    /// Drains `frames` into whatever is behind the port.
    fn send(
        &mut self,
        index: u32,
        frames: &mut Vec<Frame>,
        patch_budget: &mut usize,
        (switch, networks): (&Switch, &mut Networks),
        context: &mut Context<'_>,
    ) {
        let drops_before = context.drops.total();
        if let Some(station) = self.pops.at(index) {
            station.depart(frames, &mut context.turn());
        }
        let Some(Some(port)) = switch.ports.get(index as usize) else {
            return discard(frames, DropReason::NoSuchPort, context);
        };
        let counters = &port.counters[context.index];
        let mut fitted = std::mem::take(&mut self.fitted);
        match (&port.backing, &mut self.slots[index as usize]) {
            (Backing::Device(_, egress), Slot { sender: Some(sender), plain_until }) => {
                let paused = plain_until.is_some_and(|end| context.now < end);
                let egress =
                    if paused { Egress { mtu: egress.mtu, ..Egress::PLAIN } } else { *egress };
                let Context { io, pool, drops, .. } = context;
                sender.narrow(egress).fit(frames, &mut fitted, pool, drops);
                count_sent(counters, &fitted);
                if let Err(reason) = sender.send(&mut fitted, Owner::Port(index).token(), io, pool)
                {
                    uncount_sent(counters, &fitted);
                    discard(&mut fitted, reason, context);
                }
                if !self.unfinished.contains(&index) {
                    self.unfinished.push(index);
                }
            }
            (Backing::Overlay(network, segment), _) => {
                vswitch_link::framing::EGRESS.fit(
                    frames,
                    &mut fitted,
                    &mut context.pool,
                    &mut context.drops,
                );
                count_sent(counters, &fitted);
                networks.with_relay(*network, self, context, |relay| {
                    fitted.drain(..).for_each(|frame| relay.from_bridge(segment, frame));
                });
                discard(&mut fitted, DropReason::PortDown, context);
            }
            (Backing::Patch(peer), _) => {
                match patch_budget.checked_sub(frames.iter().map(Frame::footprint).sum()) {
                    Some(left) => {
                        *patch_budget = left;
                        count_sent(counters, frames);
                        self.incoming.of(*peer).append(frames);
                    }
                    None => discard(frames, DropReason::PatchLimit, context),
                }
            }
            (Backing::Absent | Backing::Device(..), _) => {
                discard(frames, DropReason::PortDown, context)
            }
        }
        self.fitted = fitted;
        count(&counters.tx_dropped, context.drops.total() - drops_before);
    }

    pub fn flush_counters(&mut self) {
        self.datapaths.iter_mut().for_each(Datapath::flush);
    }

    pub fn cache_stats(&self) -> CacheStats {
        self.datapaths.iter().map(Datapath::stats).fold(CacheStats::default(), |all, one| {
            CacheStats {
                hits: all.hits + one.hits,
                misses: all.misses + one.misses,
                entries: all.entries + one.entries,
            }
        })
    }
}

fn discard(frames: &mut Vec<Frame>, reason: DropReason, context: &mut Context<'_>) {
    context.drops.add(reason, frames.len() as u64);
    context.pool.give_all(frames);
}
