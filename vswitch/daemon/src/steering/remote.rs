//! Requests that are for another PoP, and those that come from another member.

use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;
use vswitch_api::policy::{Policies, PolicyList, PolicyReport};
use vswitch_api::rpc::{Outcome, success};
use vswitch_api::{Error, Kind, Request};
use vswitch_link::NodeId;
use vswitch_tunnelless::{Call, Directory};
use vswitch_workers::NetworkId;

use super::{Asker, MEASURE_MS, PATH_MS, SETTLE_MS, Stage, is_steering_method};
use crate::edit::Draft;
use crate::network::Node;
use crate::{Daemon, report};

/// How long a link may take to make, and a list to come.
const LINK_MS: u64 = 3000;
const LIST_MS: u64 = 3000;
/// What another node's own patience is exceeded by.
const MARGIN_MS: u64 = 5000;
const MAX_REQUEST: usize = 32 << 20;

/// A request that has been passed on.
pub struct Errand {
    network: NetworkId,
    pop: NodeId,
    name: String,
    call: u64,
}

/// The policies of every PoP, as they come.
pub struct Gathering {
    network: NetworkId,
    call: u64,
    awaited: BTreeMap<NodeId, String>,
    /// By their PoP's name.
    lists: BTreeMap<String, Vec<PolicyReport>>,
}

impl Gathering {
    pub fn outcome(&mut self, is_late: bool) -> Option<Outcome> {
        (is_late || self.awaited.is_empty()).then(|| {
            let policies = std::mem::take(&mut self.lists).into_values().flatten().collect();
            let mut silent: Vec<_> = self.awaited.values().cloned().collect();
            silent.sort();
            success(Policies { policies, silent })
        })
    }
}

fn only_reads(request: &Request) -> bool {
    matches!(request, Request::PolicyList(_) | Request::PathList(_))
}

fn check_admin(node: &Node, member: NodeId) -> Result<(), Error> {
    match node.overlay.roster().active(member) {
        Some(member) if member.is_admin() => Ok(()),
        _ => Err(Kind::Refused.because(format!(
            "{} is no admin of {}, so it can change and measure only what starts at itself",
            node.name_of(member),
            node.name()
        ))),
    }
}

impl Draft<'_> {
    /// The network and the PoP that a request is for, if it is one that can be passed on.
    fn addressee(
        &self,
        request: &Request,
        daemon: &Daemon,
    ) -> Result<Option<(String, NodeId)>, Error> {
        let named = |network: &str, name: Option<&String>| {
            let node = daemon.nodes.get(network)?;
            name.map_or(Ok(node.overlay.id()), |name| node.member(name).map(|member| member.id))
        };
        let (network, pop) = match request {
            Request::PolicyAdd(it) => (&it.network, self.first_pop(it)?),
            Request::PolicySet(it) => {
                (&it.network, self.read_policy_id(&it.network, &it.policy)?.0)
            }
            Request::PolicyDel(it) => {
                (&it.network, self.read_policy_id(&it.network, &it.policy)?.0)
            }
            Request::PolicyList(it) => (&it.network, named(&it.network, it.pop.as_ref())?),
            Request::PathList(it) => (&it.network, named(&it.network, it.pop.as_ref())?),
            Request::PathMeasure(it) => (&it.network, named(&it.network, it.path.first())?),
            Request::PathDel(it) => (&it.network, named(&it.network, it.path.first())?),
            _ => return Ok(None),
        };
        Ok(Some((network.clone(), pop)))
    }
}

impl Daemon {
    /// The network and the other PoP that a request is for, unless it is for this node.
    fn far_end(&self, request: &Request) -> Result<Option<(String, NodeId)>, Error> {
        let draft = self.draft();
        let of = |request: &Request| {
            let is_far = |(network, pop): &(String, NodeId)| {
                self.nodes.get(network).is_ok_and(|it| it.overlay.id() != *pop)
            };
            Ok(draft.addressee(request, self)?.filter(is_far))
        };
        let Request::Batch(batch) = request else { return of(request) };
        let mut all = batch.steps.iter().enumerate().map(|(index, step)| {
            let request = Request::parse(&step.method, step.params.as_deref());
            (
                index,
                request
                    .and_then(|request| of(&request))
                    .map_err(|error: Error| error.in_step(index)),
            )
        });
        let first = all.next().map_or(Ok(None), |(_, end)| end)?;
        for (index, end) in all {
            if end? != first {
                let why = "a batch that changes another PoP's policies can hold nothing else";
                return Err(Kind::Invalid.because(why).in_step(index));
            }
        }
        Ok(first)
    }

    /// Sends a request to the PoPs that it is for, unless that is this one alone.
    pub(super) fn pass_on(
        &mut self,
        asker: Asker,
        request: &Request,
    ) -> Result<Option<(Stage, u64)>, Error> {
        let (far_end, is_own) = (self.far_end(request)?, matches!(asker, Asker::Client(_)));
        self.steering.last_call =
            self.steering.last_call.max(crate::clock::unix(self.clock.now().wall) << 20) + 1;
        let (call, now_ms) = (self.steering.last_call, self.clock.ms());
        let send = |node: &mut Node, pop, request: &Request| {
            let text = request.to_step().and_then(|step| serde_json::to_string(&step));
            match text.map_err(|fault| Kind::Invalid.because(fault))? {
                text if text.len() > MAX_REQUEST => Err(Kind::Limit
                    .because(format!("a request for another PoP has at most {MAX_REQUEST} bytes"))),
                text => {
                    node.courier.send(pop, Call { number: call, is_answer: false }, text, now_ms);
                    Ok(())
                }
            }
        };
        match (far_end, request) {
            (Some(_), _) if !is_own => {
                Err(Kind::Invalid
                    .because("the request does not start at the PoP that it was sent to"))
            }
            (Some((network, pop)), _) => {
                let node = self.nodes.get_mut(&network)?;
                let patience_ms = match request {
                    _ if only_reads(request) => LIST_MS,
                    Request::PathMeasure(_) => MEASURE_MS,
                    _ => PATH_MS + SETTLE_MS,
                };
                if !only_reads(request) {
                    check_admin(node, node.overlay.id())?;
                }
                send(node, pop, request)?;
                let errand = Errand { network: node.id, pop, name: node.name_of(pop), call };
                Ok(Some((Stage::Remote(errand), patience_ms + MARGIN_MS)))
            }
            (None, Request::PolicyList(PolicyList { network, pop: None })) if is_own => {
                let node = self.nodes.get_mut(network)?;
                let (own, mut awaited) = (node.overlay.id(), BTreeMap::new());
                for pop in node.overlay.roster().pops().into_iter().filter(|&pop| pop != own) {
                    send(node, pop, request)?;
                    awaited.insert(pop, node.name_of(pop));
                }
                let lists = [(node.name_of(own), report::policies(node))].into();
                Ok(Some((
                    Stage::Gathering(Gathering { network: node.id, call, awaited, lists }),
                    LIST_MS,
                )))
            }
            (None, _) => Ok(None),
        }
    }

    /// The failure of an errand that has taken too long, or whose PoP has no link.
    pub(super) fn give_up(
        &mut self,
        errand: &Errand,
        waited_ms: u64,
        is_late: bool,
    ) -> Option<Error> {
        let links = self
            .nodes
            .by_id(errand.network)
            .map(|node| node.overlay.links().any(|it| it.1 == errand.pop));
        (is_late || waited_ms >= LINK_MS && links != Some(true)).then(|| {
            Kind::Unreachable.because(format!(
                "{} does not answer; it may still have had the request",
                errand.name
            ))
        })
    }

    pub(super) fn reply(&mut self, asker: Asker, outcome: &Outcome) {
        match asker {
            Asker::Client(caller) => self.server.answer(caller, outcome),
            Asker::Member(network, member, number) => {
                if let (Some(node), Ok(text)) =
                    (self.nodes.by_id(network), serde_json::to_string(outcome))
                {
                    node.courier.send(
                        member,
                        Call { number, is_answer: true },
                        text,
                        self.clock.ms(),
                    );
                }
            }
        }
    }

    /// Takes in what other members have sent, and says whether there was any.
    pub(super) fn read_mail(&mut self) -> bool {
        let mail = std::mem::take(&mut self.steering.mail);
        let has_mail = !mail.is_empty();
        for (network, from, Call { number, is_answer }, text) in mail {
            if is_answer {
                self.take_answer((network, from, number), &text);
            } else if let Some(node) = self.nodes.by_id(network) {
                let request = read_request(node, from, &text);
                self.admit(Asker::Member(network, from, number), request);
            }
        }
        has_mail
    }

    fn take_answer(&mut self, (network, from, call): (NetworkId, NodeId, u64), text: &str) {
        let outcome = serde_json::from_str::<Result<Box<RawValue>, Error>>(text);
        let outcome = outcome.unwrap_or_else(|fault| {
            Err(Kind::Other.because(format!("the PoP's answer makes no sense: {fault}")))
        });
        for waiting in &mut self.steering.waiting {
            match &mut waiting.stage {
                Stage::Remote(it) if (it.network, it.pop, it.call) == (network, from, call) => {
                    // It goes to the client as one line.
                    let is_line = |result: &RawValue| !result.get().contains('\n');
                    let wrong = || Kind::Other.because("the PoP's answer has several lines");
                    return waiting.stage = Stage::Done(
                        outcome.and_then(|it| is_line(&it).then_some(it).ok_or_else(wrong)),
                    );
                }
                Stage::Gathering(it) if (it.network, it.call) == (network, call) => {
                    let list = outcome
                        .ok()
                        .and_then(|result| serde_json::from_str::<Policies>(result.get()).ok());
                    if let Some((list, name)) =
                        list.and_then(|list| Some((list, it.awaited.remove(&from)?)))
                    {
                        it.lists.entry(name).or_default().extend(list.policies);
                    }
                    return;
                }
                _ => {}
            }
        }
    }
}

/// Reads another member's request. It can be only about this network's policies and paths, whatever
/// that member calls the network.
fn read_request(node: &Node, from: NodeId, text: &str) -> Result<Request, Error> {
    let wrong = || Kind::Invalid.because("another member can ask only about policies and paths");
    let localize = |step: &mut Value| {
        let is_allowed = step["method"].as_str().is_some_and(is_steering_method);
        let parameters =
            step.get_mut("params").and_then(Value::as_object_mut).filter(|_| is_allowed);
        parameters
            .map(|it| _ = it.insert("network".to_owned(), node.name().into()))
            .ok_or_else(wrong)
    };
    // A request that only reads is short.
    if text.len() > 4096 {
        check_admin(node, from)?;
    }
    let mut call: Value = serde_json::from_str(text).map_err(|_| wrong())?;
    match call["method"] == "batch" {
        true => call
            .pointer_mut("/params/steps")
            .and_then(Value::as_array_mut)
            .ok_or_else(wrong)?
            .iter_mut()
            .try_for_each(localize)?,
        false => localize(&mut call)?,
    }
    let request = Request::parse(
        call["method"].as_str().unwrap_or_default(),
        Some(&success(&call["params"])?),
    )?;
    if !only_reads(&request) {
        check_admin(node, from)?;
    }
    Ok(request)
}
