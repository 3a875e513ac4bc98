//! Forwarding by the overlay header.

use vswitch_link::{LinkId, NodeId, Parcel};
use vswitch_packet::{DropCounts, DropReason, Frame, Pool};

use crate::flood::FloodKind;
use crate::{Application, FloodBound, Header, ProbeAnswer, ProbeOutcome, Tables};

/// Something that the control thread should know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A probe was answered.
    Probe(ProbeAnswer),
    /// The segment with this port began or ceased to stand by for another node on its LAN.
    StandbyChanged(u32),
}

/// Where a relay's frames go.
pub trait Output {
    /// Over a link.
    fn link(&mut self, link: LinkId, parcel: Parcel);
    /// Into a bridge, by a segment's port.
    fn bridge(&mut self, port: u32, frame: Frame);
    /// The Ethernet driver of application 0 is sending `bytes` to `node`.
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

impl<O: Output> Relay<'_, O> {
    /// Takes a parcel from the link to the member `sender`.
    #[inline]
    pub fn from_link(&mut self, sender: NodeId, Parcel { label, frame }: Parcel) {
        let Some(header) = Header::parse(&label) else {
            return self.discard(frame, DropReason::OverlayMalformed);
        };
        let Some(application) = self.tables.application(header.application) else {
            return self.discard(frame, DropReason::OverlayForeign);
        };
        let ttl = header.ttl.saturating_sub(1);
        match header.bound {
            None if header.destination == application.id => self.arrive(application, header, frame),
            None if ttl > 0 => {
                self.route(application, Header { ttl, ..header }, frame, Some(sender))
            }
            None if header.probe => {
                self.end_probe(application, header, frame, ProbeOutcome::Expired)
            }
            None => self.discard(frame, DropReason::OverlayTtl),
            // A flood ends by its bounds, which hold only if each is short of the whole ring.
            Some(bound)
                if header.destination == application.id
                    && bound.0 != application.id
                    && !header.probe =>
            {
                self.flood(application, Header { ttl, ..header }, bound, frame);
            }
            Some(_) => self.discard(frame, DropReason::OverlayMalformed),
        }
    }

    #[inline]
    fn arrive(&mut self, application: &Application, header: Header, frame: Frame) {
        if header.probe {
            self.end_probe(application, header, frame, ProbeOutcome::Reached);
        } else {
            self.deliver(application, header, frame);
        }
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
            return self.arrive(application, header, frame);
        }
        let next_hops = rib.next_hops(header.destination);
        let is_group = next_hops.len() > 1;
        let locators = next_hops.iter().filter_map(|&hop| lib.pick(hop, header.hash));
        let mut links =
            locators.filter(|locator| !is_group || Some(locator.member) != sender).peekable();
        let here = next_hops.contains(id) && rib.is_exact(header.destination);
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
        self.arrive(application, header, frame);
    }

    /// The route is broken here. A flood may yet find the host, and tells the source to forget it.
    pub(crate) fn reroute(&mut self, application: &Application, header: Header, frame: Frame) {
        if header.probe {
            return self.end_probe(application, header, frame, ProbeOutcome::NoRoute);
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
