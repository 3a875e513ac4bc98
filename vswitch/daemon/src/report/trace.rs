//! Follows a frame through a bridge, and on through its patch ports and PoPs.

use std::collections::VecDeque;

use vswitch_api::Error;
use vswitch_api::flow::{Exit, LookUp, Passage, Trace};
use vswitch_api::port::PortState;
use vswitch_flow::{Bridge, Output, PortNo, Probe, Step, fields};
use vswitch_packet::DropReason;
use vswitch_tunnelless::{Pop, Traced};
use vswitch_workers::MAX_PATCH_HOPS;

use crate::Daemon;
use crate::config::PortKind;
use crate::edit::syntax_error;
use crate::network::Node;

/// Flooding in a loop of patch ports would make a trace of any length.
const MAX_PASSAGES: usize = 256;

fn look_up(Step { depth, table, rule, notes }: Step) -> LookUp {
    LookUp { depth, table, rule, actions: notes }
}

impl Daemon {
    /// The PoP whose uplink this port is, with its node.
    fn pop_at(&self, port: &str) -> Option<(&Node, &Pop)> {
        let has_it = |node: &&Node| node.config.pop.as_ref().is_some_and(|pop| pop.uplink == port);
        self.nodes.current().find(has_it).and_then(|node| Some((node, node.pop.as_ref()?)))
    }

    /// Follows a frame through a bridge, after any PoP that it comes to, and says what that one did.
    fn trace_bridge(
        &self,
        bridge: &Bridge,
        mut probe: Probe,
    ) -> (vswitch_flow::Trace, Option<String>) {
        let (now_ms, in_port) = (self.clock.ms(), bridge.ports.get(probe.in_port));
        let arrival = in_port.and_then(|port| {
            Some((port, self.pop_at(&port.name)?.1.trace_arrival(&probe.frame, now_ms)?))
        });
        let Some((port, (traced, note))) = arrival else {
            return (vswitch_flow::trace(bridge, &probe, now_ms), None);
        };
        let (flow, mut trace) = (fields(&probe.frame, port.number), vswitch_flow::Trace::default());
        match traced {
            Traced::Onward(frame) => {
                probe.frame = frame;
                trace = vswitch_flow::trace(bridge, &probe, now_ms);
            }
            Traced::Bounced(frame) => {
                let flow = fields(&frame, PortNo::ANY);
                trace.outputs.push(Output { port: port.number, index: port.index, frame, flow });
            }
            Traced::Dropped(reason) => trace.dropped = Some(reason),
        }
        (vswitch_flow::Trace { flow, ..trace }, Some(note))
    }

    /// Rewrites a frame that leaves by an uplink, and says why, if some policy is for it.
    fn trace_departure(&self, port: &str, output: &mut Output) -> Option<String> {
        let (node, pop) = self.pop_at(port)?;
        let (number, frame, note) = pop.trace_departure(&output.frame, node.overlay.roster())?;
        (output.flow, output.frame) = (fields(&frame, PortNo::ANY), frame);
        Some(format!("the policy {} {note}", super::policy_id(node, number)))
    }

    pub(crate) fn trace(&self, request: &Trace) -> Result<Vec<Passage>, Error> {
        let ports = &self.config.bridge(&request.bridge)?.flow.ports;
        let first = Probe::parse(&request.flow, ports).map_err(syntax_error)?;
        let (mut waiting, mut passages) =
            (VecDeque::from([(&*request.bridge, first, 0)]), Vec::new());
        while let Some((name, probe, hops)) = waiting.pop_front() {
            let (trace, arrival) = self.trace_bridge(&self.config.bridge(name)?.flow, probe);
            let mut outputs = Vec::new();
            for mut output in trace.outputs {
                let port = self.devices.iter().find(|port| port.config.slot == output.index);
                let Some(port) = port else { continue };
                let steering = self.trace_departure(&port.name, &mut output);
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
                outputs.push(Exit {
                    port: port.name.clone(),
                    flow: output.flow,
                    steering,
                    dropped,
                });
            }
            passages.push(Passage {
                bridge: name.to_owned(),
                flow: trace.flow,
                steering: arrival,
                steps: trace.steps.into_iter().map(look_up).collect(),
                outputs,
                dropped: trace.dropped.map(|reason| reason.name().to_owned()),
                meaning: trace.dropped.map(|reason| reason.meaning().to_owned()),
            });
        }
        Ok(passages)
    }
}
