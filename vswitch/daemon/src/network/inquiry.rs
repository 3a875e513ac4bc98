//! Questions that other nodes must answer: pings, traceroutes and surveys of the links.

use std::collections::BTreeMap;
use std::time::Instant;

use vswitch_api::network::{Echo, Graph, GraphLink, GraphNode};
use vswitch_api::rpc::success;
use vswitch_api::{Error, Kind};
use vswitch_link::NodeId;
use vswitch_overlay::Role;
use vswitch_relay::{INITIAL_TTL, ProbeAnswer, ProbeOutcome};
use vswitch_workers::{Command, LinkCommand, NetworkId};

use super::Node;
use crate::Daemon;
use crate::server::Caller;

const PROBE_MS: u64 = 1000;
const SURVEY_MS: u64 = 2000;

struct Probe {
    caller: Caller,
    application: u8,
    to: NodeId,
    /// The answers so far, if this is a traceroute.
    trail: Option<Vec<Echo>>,
}

impl Probe {
    fn ttl(&self) -> u8 {
        self.trail.as_ref().map_or(INITIAL_TTL, |trail| trail.len() as u8 + 1)
    }
}

#[derive(Default)]
pub struct Inquiries {
    last_number: u32,
    /// Each with when it was sent, and when it is given up.
    probes: BTreeMap<u32, (Probe, Instant, u64)>,
    surveyors: Vec<(Caller, u64)>,
    answers: BTreeMap<NodeId, Vec<(NodeId, Role)>>,
}

impl Inquiries {
    pub fn deadline(&self) -> Option<u64> {
        self.probes.values().map(|it| it.2).chain(self.surveyors.iter().map(|it| it.1)).min()
    }

    pub fn callers(&self) -> impl Iterator<Item = Caller> {
        self.probes.values().map(|it| it.0.caller).chain(self.surveyors.iter().map(|it| it.0))
    }

    pub fn note_links(&mut self, member: NodeId, links: Vec<(NodeId, Role)>) {
        if !self.surveyors.is_empty() {
            self.answers.insert(member, links);
        }
    }
}

fn graph(Node { overlay, inquiries: Inquiries { answers, .. }, .. }: &Node) -> Graph {
    let mut graph = Graph::default();
    for member in overlay.roster().members() {
        let (id, links) = (member.id.to_string(), answers.get(&member.id));
        let known =
            links.into_iter().flatten().filter(|(to, _)| overlay.roster().active(*to).is_some());
        graph.links.extend(known.map(|(to, role)| GraphLink {
            from: id.clone(),
            to: to.to_string(),
            kind: role.name().to_owned(),
        }));
        graph.nodes.push(GraphNode {
            name: member.admission.name.clone(),
            id,
            answered: links.is_some(),
        });
    }
    graph
}

impl Daemon {
    pub(crate) fn start_probe(
        &mut self,
        caller: Caller,
        (network, target, application): (&str, &str, Option<u8>),
        is_traceroute: bool,
    ) -> Result<(), Error> {
        let node = self.nodes.get(network)?;
        let application = application.unwrap_or(node.routes.choice.usual);
        if node.overlay.applications().iter().all(|other| other.number != application) {
            return Err(Kind::NotFound.because(format!("there is no application {application}")));
        }
        let trail = is_traceroute.then(Vec::new);
        self.send_probe(node.id, Probe { caller, application, to: node.resolve(target)?, trail });
        Ok(())
    }

    fn send_probe(&mut self, id: NetworkId, probe: Probe) {
        let inquiries = &mut self.nodes.at(id).inquiries;
        inquiries.last_number = inquiries.last_number.wrapping_add(1);
        let (Probe { application, to, .. }, ttl, number) =
            (&probe, probe.ttl(), inquiries.last_number);
        let command = LinkCommand::Probe { application: *application, to: *to, ttl, number };
        inquiries.probes.insert(number, (probe, Instant::now(), self.clock.ms() + PROBE_MS));
        self.crew.send(0, Command::Link(id, command));
    }

    pub(super) fn hear_probe(&mut self, id: NetworkId, answer: ProbeAnswer) {
        let node = self.nodes.at(id);
        let Some((probe, sent, _)) = node.inquiries.probes.remove(&answer.number) else { return };
        let is_own = |it: &std::sync::Arc<vswitch_relay::Application>| {
            (it.number, it.id) == (probe.application, answer.from)
        };
        let crossed_any = !node.overlay.applications().iter().any(is_own);
        let echo = Echo {
            outcome: match answer.outcome {
                ProbeOutcome::Reached => "reached",
                ProbeOutcome::Expired => "relayed",
                ProbeOutcome::NoRoute => "no-route",
            }
            .to_owned(),
            node: Some(node.name_of(answer.from)),
            hops: Some(probe.ttl().saturating_sub(answer.ttl).saturating_add(crossed_any.into())),
            rtt_ms: Some(sent.elapsed().as_micros() as f64 / 1000.0),
        };
        self.conclude_probe(id, probe, echo, answer.outcome == ProbeOutcome::Expired);
    }

    fn conclude_probe(&mut self, id: NetworkId, mut probe: Probe, echo: Echo, is_short: bool) {
        let goes_on = is_short && probe.ttl() < INITIAL_TTL;
        let Some(trail) = &mut probe.trail else {
            return self.server.answer(probe.caller, &success(echo));
        };
        trail.push(echo);
        if goes_on {
            self.send_probe(id, probe)
        } else {
            self.server.answer(probe.caller, &success(trail))
        }
    }

    pub(crate) fn start_survey(&mut self, caller: Caller, network: &str) -> Result<(), Error> {
        let node = self.nodes.get_mut(network)?;
        node.inquiries.surveyors.push((caller, self.clock.ms() + SURVEY_MS));
        node.overlay.survey();
        Ok(())
    }

    pub(super) fn review_inquiries(&mut self, id: NetworkId) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        let Inquiries { probes, surveyors, answers, .. } = &mut node.inquiries;
        let unanswered: Vec<_> = probes.extract_if(.., |_, (.., end)| *end <= now_ms).collect();
        let is_whole = !surveyors.is_empty()
            && node.overlay.roster().members().all(|member| answers.contains_key(&member.id));
        let done: Vec<_> =
            surveyors.extract_if(.., |(_, end)| is_whole || *end <= now_ms).collect();
        for (caller, _) in done {
            self.server.answer(caller, &success(graph(node)));
        }
        if node.inquiries.surveyors.is_empty() {
            node.inquiries.answers.clear();
        }
        for (_, (probe, ..)) in unanswered {
            self.conclude_probe(
                id,
                probe,
                Echo { outcome: "timeout".to_owned(), ..Echo::default() },
                false,
            );
        }
    }
}
