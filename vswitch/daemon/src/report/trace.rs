//! Follows a frame through a bridge, and on through its patch ports.

use std::collections::VecDeque;

use vswitch_api::Error;
use vswitch_api::flow::{Exit, LookUp, Passage, Trace};
use vswitch_api::port::PortState;
use vswitch_flow::{Probe, Step};
use vswitch_packet::DropReason;
use vswitch_workers::MAX_PATCH_HOPS;

use crate::Daemon;
use crate::config::PortKind;
use crate::edit::syntax_error;

/// Flooding in a loop of patch ports would make a trace of any length.
const MAX_PASSAGES: usize = 256;

fn look_up(Step { depth, table, rule, notes }: Step) -> LookUp {
    LookUp { depth, table, rule, actions: notes }
}

impl Daemon {
    pub(crate) fn trace(&self, request: &Trace) -> Result<Vec<Passage>, Error> {
        let ports = &self.config.bridge(&request.bridge)?.flow.ports;
        let first = Probe::parse(&request.flow, ports).map_err(syntax_error)?;
        let (mut waiting, mut passages) =
            (VecDeque::from([(&*request.bridge, first, 0)]), Vec::new());
        while let Some((name, probe, hops)) = waiting.pop_front() {
            let bridge = self.config.bridge(name)?;
            let trace = vswitch_flow::trace(&bridge.flow, &probe, self.clock.ms());
            let mut outputs = Vec::new();
            for output in trace.outputs {
                let port = self.devices.iter().find(|port| port.config.slot == output.index);
                let Some(port) = port else { continue };
                let mut dropped =
                    (port.state != Some(PortState::Up)).then_some(DropReason::PortDown);
                if let PortKind::Patch { peer } = &port.config.kind
                    && let Some((next, peer)) = self.config.patch_peer(&port.name, peer)
                {
                    if hops == MAX_PATCH_HOPS || passages.len() + waiting.len() + 1 >= MAX_PASSAGES
                    {
                        dropped = Some(DropReason::PatchLimit);
                    } else {
                        waiting.push_back((next, Probe::new(peer.number, output.frame), hops + 1));
                    }
                }
                let dropped = dropped.map(|reason| reason.name().to_owned());
                outputs.push(Exit { port: port.name.clone(), flow: output.flow, dropped });
            }
            passages.push(Passage {
                bridge: name.to_owned(),
                flow: trace.flow,
                steps: trace.steps.into_iter().map(look_up).collect(),
                outputs,
                dropped: trace.dropped.map(|reason| reason.name().to_owned()),
                meaning: trace.dropped.map(|reason| reason.meaning().to_owned()),
            });
        }
        Ok(passages)
    }
}
