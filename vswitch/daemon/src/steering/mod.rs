//! Requests about policies and paths, which wait for other nodes.
//!
//! One that starts at another PoP is passed on to it. A change that starts here takes these steps:
//!
//! 1. It is tried on a draft, which shows the paths that it needs.
//! 2. Those are set up and probed. If one does not work, the request fails and nothing has changed.
//! 3. It is committed, and answered once its policies are in force.

mod remote;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::value::RawValue;
use vswitch_api::policy::{PathMeasure, PathReport, Policies};
use vswitch_api::rpc::{Outcome, success};
use vswitch_api::{Error, Kind, Request};
use vswitch_link::NodeId;
use vswitch_tunnelless::{Call, Fault, Route, Way};
use vswitch_workers::NetworkId;

use self::remote::{Errand, Gathering};
use crate::server::Caller;
use crate::{Daemon, report};

/// How long word of a new PoP may take to come, and how often a request looks for it.
const GOSSIP_MS: u64 = 1500;
const RETRY_MS: u64 = 100;
/// How long a path has to come up, and its circuits to open.
const PATH_MS: u64 = 5000;
const SETTLE_MS: u64 = 15_000;
/// Longer than the longest measurement.
const MEASURE_MS: u64 = 90_000;
const MAX_WAITING: usize = 4096;

/// Who gets the answer.
#[derive(Clone, Copy)]
enum Asker {
    Client(Caller),
    /// With its number for the request.
    Member(NetworkId, NodeId, u64),
}

/// What a request waits for.
enum Stage {
    /// Its next try, which is at this time.
    Early(Request, u64),
    /// These paths, each of a network.
    Paths(Request, BTreeSet<(String, Way)>),
    /// These policies, after which it has this result.
    Settling(Box<RawValue>, Vec<(String, u64)>),
    /// The measurement with this number, which may be the first of a schedule.
    Measuring(NetworkId, u64, bool),
    Remote(Errand),
    Gathering(Gathering),
    Done(Outcome),
}

struct Waiting {
    asker: Asker,
    since: u64,
    until: u64,
    stage: Stage,
}

#[derive(Default)]
pub struct Steering {
    waiting: Vec<Waiting>,
    last_call: u64,
    /// The requests and the answers that have come from other members.
    pub mail: Vec<(NetworkId, NodeId, Call, String)>,
    /// The measurements that have just ended.
    pub measured: BTreeMap<(NetworkId, u64), Result<PathReport, String>>,
}

impl Steering {
    pub fn deadline(&self) -> Option<u64> {
        self.waiting
            .iter()
            .map(|it| if let Stage::Early(_, at) = it.stage { at } else { it.until })
            .min()
    }
}

fn is_steering_method(method: &str) -> bool {
    method.starts_with("policy.") || method.starts_with("path.")
}

/// Whether a request is for [`Daemon::steer`].
pub fn is_steering(request: &Request) -> bool {
    use Request::*;
    match request {
        Batch(batch) => batch.steps.iter().any(|step| is_steering_method(&step.method)),
        PolicyAdd(_) | PolicySet(_) | PolicyDel(_) | PolicyList(_) => true,
        PathMeasure(_) | PathList(_) | PathDel(_) => true,
        _ => false,
    }
}

impl Daemon {
    pub(crate) fn steer(&mut self, caller: Caller, request: Request) {
        self.admit(Asker::Client(caller), Ok(request));
    }

    fn admit(&mut self, asker: Asker, request: Result<Request, Error>) {
        let (since, is_full) = (self.clock.ms(), self.steering.waiting.len() >= MAX_WAITING);
        let crowded =
            || Kind::Limit.because(format!("{MAX_WAITING} requests about policies are under way"));
        match request.and_then(|request| if is_full { Err(crowded()) } else { Ok(request) }) {
            Ok(request) => {
                let stage = Stage::Early(request, since);
                self.steering.waiting.push(Waiting { asker, since, until: since, stage });
            }
            Err(error) => self.reply(asker, &Err(error)),
        }
    }

    /// Takes each request as far as it can go, and says whether any has moved.
    pub(crate) fn review_steering(&mut self) -> bool {
        let mut has_moved = self.read_mail();
        for mut waiting in std::mem::take(&mut self.steering.waiting) {
            if let Some(next) = self.advance(&mut waiting) {
                let (stage, patience_ms) =
                    next.unwrap_or_else(|error| (Stage::Done(Err(error)), 0));
                (waiting.stage, waiting.until, has_moved) =
                    (stage, self.clock.ms() + patience_ms, true);
            }
            match waiting.stage {
                Stage::Done(outcome) => {
                    self.reply(waiting.asker, &outcome);
                    has_moved = true;
                }
                _ => self.steering.waiting.push(waiting),
            }
        }
        self.steering.measured.clear();
        has_moved
    }

    /// Its next stage and how long that may last, once the present one is over.
    fn advance(
        &mut self,
        Waiting { asker, since, until, stage }: &mut Waiting,
    ) -> Option<Result<(Stage, u64), Error>> {
        let now_ms = self.clock.ms();
        let (is_late, done) = (now_ms >= *until, |outcome| Some(Ok((Stage::Done(outcome), 0))));
        let failed = |why: String| Some(Err(Kind::Unreachable.because(why)));
        match stage {
            Stage::Early(request, at) => {
                (now_ms >= *at).then(|| self.attempt(*asker, request, *since))
            }
            Stage::Paths(request, ways) => {
                match ways.iter().find_map(|(network, way)| self.trouble_with(network, way)) {
                    None => Some(self.attempt(*asker, request, *since)),
                    Some(trouble) if is_late => failed(format!("{trouble}; nothing has changed")),
                    Some(_) => None,
                }
            }
            Stage::Settling(result, policies) => {
                while policies
                    .pop_if(|(network, number)| self.holdup(network, *number).is_none())
                    .is_some()
                {}
                match policies.last().and_then(|(network, number)| self.holdup(network, *number)) {
                    None => done(Ok(result.clone())),
                    Some(holdup) if is_late => failed(holdup),
                    Some(_) => None,
                }
            }
            Stage::Measuring(network, number, is_scheduled) => {
                let rest = if *is_scheduled { "; its schedule is stored all the same" } else { "" };
                match self.steering.measured.remove(&(*network, *number)) {
                    Some(Ok(figures)) => done(success(figures)),
                    Some(Err(why)) => failed(format!("the path cannot be measured: {why}{rest}")),
                    None if is_late => {
                        failed(format!("the measurement has not ended in time{rest}"))
                    }
                    None => None,
                }
            }
            Stage::Remote(errand) => self.give_up(errand, now_ms - *since, is_late).map(Err),
            Stage::Gathering(gathering) => gathering.outcome(is_late).and_then(done),
            Stage::Done(_) => None,
        }
    }

    fn trouble_with(&self, network: &str, way: &Way) -> Option<String> {
        let node = self.nodes.get(network).ok()?;
        let trouble = node.pop.as_ref()?.trouble_with(way, node.overlay.roster())?;
        Some(format!(
            "the path {} does not work: {trouble}",
            report::names(node, &way.pops).join(",")
        ))
    }

    /// Why a policy that still exists is not in force.
    fn holdup(&self, network: &str, number: u64) -> Option<String> {
        let node = self.nodes.get(network).ok()?;
        let pop = node.pop.as_ref().filter(|pop| !pop.is_in_force(number))?;
        let reason = pop.standing(number, node.overlay.roster())?.reason.unwrap_or_default();
        Some(format!(
            "the policy {} is stored, and not yet in force: {reason}",
            report::policy_id(node, number)
        ))
    }

    fn attempt(
        &mut self,
        asker: Asker,
        request: &Request,
        since: u64,
    ) -> Result<(Stage, u64), Error> {
        if let Some(stage) = self.pass_on(asker, request)? {
            return Ok(stage);
        }
        let (now_ms, mut draft) = (self.clock.ms(), self.draft());
        let early = || Ok((Stage::Early(request.clone(), now_ms + RETRY_MS), 0));
        let outcome = match request {
            Request::PolicyList(it) => {
                let policies = report::policies(self.nodes.get(&it.network)?);
                return Ok((Stage::Done(success(Policies { policies, silent: Vec::new() })), 0));
            }
            Request::PathList(it) => {
                let paths = report::measured_paths(self.nodes.get(&it.network)?, now_ms);
                return Ok((Stage::Done(success(paths)), 0));
            }
            Request::PathMeasure(it @ PathMeasure { network, every, .. }) => {
                match draft.plan_measurement(it) {
                    Ok((way, terms)) => {
                        if every.is_some() {
                            self.commit(draft.config, draft.change)?;
                        }
                        let node = self.nodes.get_mut(network)?;
                        let missing =
                            Kind::NotFound.because(Fault::NoPop(node.name_of(node.overlay.id())));
                        let started = node.pop.as_mut().ok_or(missing)?.measure(way, terms);
                        let number = started.map_err(|why| Kind::Limit.because(why))?;
                        return Ok((
                            Stage::Measuring(node.id, number, every.is_some()),
                            MEASURE_MS,
                        ));
                    }
                    Err(error) => Err(error),
                }
            }
            change => draft.apply(change.clone()),
        };
        let result = match outcome {
            Err(_) if draft.may_be_early.get() && now_ms < since + GOSSIP_MS => return early(),
            outcome => outcome?,
        };

        let way_of = |(network, number): &(String, u64)| {
            let config = draft.config.networks.get(network)?;
            let policy = config
                .policies
                .all()
                .get(number)
                .filter(|it| matches!(it.route, Route::Fixed(_)))?;
            // A path cannot be tried from a PoP that this same request makes or changes.
            let is_tried = self.config.networks.get(network)?.pop == config.pop;
            is_tried.then(|| (network.clone(), policy.plainest_way(config.credentials.id())))
        };
        let ways: BTreeSet<_> = draft.policies.iter().filter_map(way_of).collect();
        if ways.iter().any(|(network, way)| self.trouble_with(network, way).is_some()) {
            for (network, way) in &ways {
                let pop = &mut self.nodes.get_mut(network)?.pop;
                pop.iter_mut()
                    .for_each(|pop| pop.try_way(way.clone(), now_ms + PATH_MS + GOSSIP_MS));
            }
            return Ok((
                Stage::Paths(request.clone(), ways),
                (since + PATH_MS).saturating_sub(now_ms),
            ));
        }
        let policies = draft.policies;
        self.commit_with_charters((draft.config, draft.change), draft.charters)?;
        Ok((Stage::Settling(result, policies), SETTLE_MS))
    }
}
