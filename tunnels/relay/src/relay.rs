//! Forwarding by the overlay header.

use vswitch_link::{LinkId, NodeId, Parcel};
use vswitch_packet::{DropCounts, DropReason, Frame, Pool};

use crate::flood::FloodKind;
use crate::{
    Application, Cargo, FloodBound, Header, Mail, ProbeAnswer, ProbeOutcome, Stops, Tables,
};

/// Something that the control thread should know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A probe was answered.
    Probe(ProbeAnswer),
    /// A message has come.
    Mail(Mail),
    /// The segment with this port began or ceased to stand by for another node on its LAN.
    StandbyChanged(u32),
}

/// Where a relay's frames go.
pub trait Output {
    /// Over a link.
    fn link(&mut self, link: LinkId, parcel: Parcel);
    /// Into a bridge, by a segment's port.
    fn bridge(&mut self, port: u32, frame: Frame);
    /// The Ethernet driver of a built-in application is sending `bytes` to `node`.
    fn demand(&mut self, node: NodeId, bytes: usize);
    /// To the control thread.
    fn notice(&mut self, notice: Notice);
}

/// A network's tables, with what a worker lends for one batch.
pub struct Relay<'a, O> {
    /// The network.
    pub tables: &'a Tables,
    /// The worker's clock.
    pub now_ms: u64,
    /// Its buffers.
    pub pool: &'a mut Pool,
    /// Its drop counters.
    pub drops: &'a mut DropCounts,
    /// Its queues.
    pub out: O,
}

fn for_the_ring(header: Header) -> Header {
    Header { application: 0, stops: Stops::NONE, ..header }
}

impl<O: Output> Relay<'_, O> {
    /// Takes a parcel from the link to the member `sender`.
    #[inline]
    pub fn from_link(&mut self, sender: NodeId, Parcel { label, frame }: Parcel) {
        let Some(header) = Header::parse(&label) else {
            return self.discard(frame, DropReason::OverlayMalformed);
        };
        let (application, mut header) = match self.tables.application(header.application) {
            Some(application) => (application, header),
            // The sender has heard of a change of routing that this node has not.
            None => match self.tables.ring_behind(header.application) {
                Some(ring) if header.cargo != Cargo::Message => (ring, for_the_ring(header)),
                _ => return self.discard(frame, DropReason::OverlayForeign),
            },
        };
        if !header.stops.is_empty() {
            match header.stops.after(application.id) {
                Some(rest) => header.stops = rest,
                None => return self.discard(frame, DropReason::OverlayMalformed),
            }
        }
        let onward = Header { ttl: header.ttl.saturating_sub(1), ..header };
        match header.bound {
            None if header.destination == application.id => {
                self.arrive(application, header, frame, Some(sender))
            }
            None if onward.ttl > 0 => self.route(application, onward, frame, Some(sender)),
            None if header.cargo == Cargo::Probe => {
                self.end_probe(application, header, frame, ProbeOutcome::Expired)
            }
            None => self.discard(frame, DropReason::OverlayTtl),
            // A flood ends by its bounds, which hold only if each is short of the whole ring.
            Some(bound) if header.destination == application.id && bound.0 != application.id => {
                self.flood(application, onward, bound, frame);
            }
            Some(_) => self.discard(frame, DropReason::OverlayMalformed),
        }
    }

    #[inline]
    fn arrive(
        &mut self,
        application: &Application,
        header: Header,
        frame: Frame,
        sender: Option<NodeId>,
    ) {
        match header.cargo {
            Cargo::Frame => self.deliver(application, header, frame),
            Cargo::Probe => self.end_probe(application, header, frame, ProbeOutcome::Reached),
            Cargo::Message => self.end_message(header, frame, sender),
        }
    }

    /// Sends something that starts here, by the path that has been chosen for it.
    #[inline]
    pub(crate) fn launch(&mut self, application: &Application, header: Header, frame: Frame) {
        let stops = application.rib.stops(header.destination);
        self.route(application, Header { stops, ..header }, frame, None);
    }

    /// Sends a frame where the RIB says. Copies do not go back to the member that it came from.
    #[inline]
    pub(crate) fn route(
        &mut self,
        application: &Application,
        header: Header,
        frame: Frame,
        sender: Option<NodeId>,
    ) {
        let Application { id, rib, lib, .. } = application;
        if header.destination == *id {
            return self.arrive(application, header, frame, sender);
        }
        let target = header.stops.first().copied().unwrap_or(header.destination);
        let next_hops = rib.next_hops(target);
        let is_group = next_hops.len() > 1;
        let locators = next_hops.iter().filter_map(|&hop| lib.pick(hop, header.hash));
        let mut links =
            locators.filter(|locator| !is_group || Some(locator.member) != sender).peekable();
        let here =
            next_hops.contains(id) && (header.cargo == Cargo::Message || rib.is_exact(target));
        if links.peek().is_none() && !here {
            return match is_group {
                true => self.discard(frame, DropReason::NoRoute),
                false => self.reroute(application, header, frame),
            };
        }
        let label = header.label();
        while let Some(locator) = links.next() {
            if links.peek().is_none() && !here {
                return self.out.link(locator.link, Parcel { label, frame });
            }
            self.out.link(locator.link, Parcel { label, frame: self.pool.copy(&frame) });
        }
        // The TTL has been lowered for a link that the frame does not cross.
        let ttl = header.ttl.saturating_add(sender.is_some().into());
        self.arrive(application, Header { ttl, ..header }, frame, sender);
    }

    /// The route is broken here. The ring may have one. If not, a flood may yet find the host, and
    /// tells the source to forget it.
    pub(crate) fn reroute(&mut self, application: &Application, header: Header, frame: Frame) {
        match (header.cargo, self.tables.ring_behind(application.number)) {
            (Cargo::Message, _) => return self.discard(frame, DropReason::NoRoute),
            (_, Some(ring)) => return self.route(ring, for_the_ring(header), frame, None),
            (Cargo::Probe, None) => {
                return self.end_probe(application, header, frame, ProbeOutcome::NoRoute);
            }
            (Cargo::Frame, None) => {}
        }
        let segment = self.tables.segment(header.application, header.vni);
        // An outside control plane's links need not form a ring.
        let floods = header.application == 0 || segment.is_some_and(|own| own.flood_to.is_none());
        if !floods {
            return self.discard(frame, DropReason::NoRoute);
        }
        if !self.tables.flood_limit.allows(FloodKind::UnknownUnicast, frame.len(), self.now_ms) {
            return self.discard(frame, DropReason::FloodLimit);
        }
        self.flood(
            application,
            Header { rerouted: true, ..header },
            FloodBound(application.id),
            frame,
        );
    }

    /// Passes a flood on within its bound, and delivers it here.
    pub(crate) fn flood(
        &mut self,
        application: &Application,
        header: Header,
        bound: FloodBound,
        frame: Frame,
    ) {
        for (destination, bound) in bound.split(application.id, &application.lib) {
            let label = Header { destination, bound: Some(bound), ..header }.label();
            if let Some(locator) = application.lib.pick(destination, header.hash) {
                self.out.link(locator.link, Parcel { label, frame: self.pool.copy(&frame) });
            }
        }
        self.deliver(application, Header { bound: Some(bound), ..header }, frame);
    }

    pub(crate) fn discard(&mut self, frame: Frame, reason: DropReason) {
        self.drops.add(reason, 1);
        self.pool.give(frame);
    }
}
