//! Probes, which take the path of a frame and are answered by the data plane itself.

use vswitch_link::NodeId;
use vswitch_packet::{DropReason, Frame};

use crate::{Application, Cargo, Header, INITIAL_TTL, Notice, Output, Relay};

const REQUEST: u8 = 0;

/// How a probe ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum ProbeOutcome {
    /// At its destination.
    Reached = 1,
    /// Where its TTL ran out.
    Expired = 2,
    /// At a node with no route onward.
    NoRoute = 3,
}

/// The answer to a probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProbeAnswer {
    /// The number that the probe was sent with.
    pub number: u32,
    /// Where it ended.
    pub from: NodeId,
    /// How.
    pub outcome: ProbeOutcome,
    /// Its TTL as it arrived there.
    pub ttl: u8,
}

impl<O: Output> Relay<'_, O> {
    /// Sends a probe. The answer comes as a [`Notice`].
    pub fn probe(&mut self, application: u8, destination: NodeId, ttl: u8, number: u32) {
        let Some(application) = self.tables.application(application) else { return };
        let header = Header { ttl, ..probe_header(application, destination) };
        let frame = self.probe_frame(REQUEST, 0, number);
        self.launch(application, header, frame);
    }

    fn probe_frame(&mut self, kind: u8, ttl: u8, number: u32) -> Frame {
        let [a, b, c, d] = number.to_be_bytes();
        self.pool.fill(&[kind, ttl, a, b, c, d])
    }

    /// Deals with a probe, or an answer, that goes no further.
    pub(crate) fn end_probe(
        &mut self,
        application: &Application,
        header: Header,
        frame: Frame,
        outcome: ProbeOutcome,
    ) {
        let &[kind, ttl, a, b, c, d] = &*frame else {
            return self.discard(frame, DropReason::OverlayMalformed);
        };
        let number = u32::from_be_bytes([a, b, c, d]);
        let said = [ProbeOutcome::Reached, ProbeOutcome::Expired, ProbeOutcome::NoRoute]
            .into_iter()
            .find(|&said| said as u8 == kind);
        match (said, outcome) {
            (None, _) if kind == REQUEST => {
                self.pool.give(frame);
                let answer = self.probe_frame(outcome as u8, header.ttl, number);
                self.launch(application, probe_header(application, header.source), answer);
            }
            (None, _) => self.discard(frame, DropReason::OverlayMalformed),
            (Some(outcome), ProbeOutcome::Reached) => {
                self.pool.give(frame);
                let answer = ProbeAnswer { number, from: header.source, outcome, ttl };
                self.out.notice(Notice::Probe(answer));
            }
            (Some(_), ProbeOutcome::Expired) => self.discard(frame, DropReason::OverlayTtl),
            (Some(_), ProbeOutcome::NoRoute) => self.discard(frame, DropReason::NoRoute),
        }
    }
}

fn probe_header(application: &Application, destination: NodeId) -> Header {
    Header {
        application: application.number,
        ttl: INITIAL_TTL,
        cargo: Cargo::Probe,
        destination,
        source: application.id,
        ..Header::default()
    }
}
