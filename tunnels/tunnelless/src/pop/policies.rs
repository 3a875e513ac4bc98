//! Gives each policy that starts here a circuit on its path.
//!
//! A new circuit is opened beside the old, and takes over when it works. It shares the old one's ONAT
//! table, so flows go on with the entries that they have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use vswitch_link::NodeId;

use super::chooser::Choosers;
use super::onat::{Onat, Venue};
use super::surveys::Surveys;
use super::trail::{Outcome, Trail};
use super::trails::Trails;
use super::{Context, News};
use crate::classifier::Classifier;
use crate::tables::{Counts, Course};
use crate::{Directory, Policy, Route, Way};

/// Where a policy's flows go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// By its path.
    InForce,
    /// By the path that it had, until the new one works.
    Changing,
    /// By the ordinary route.
    #[default]
    Waiting,
}

/// How a policy is doing.
#[derive(Clone, Debug, PartialEq)]
pub struct Standing {
    /// Its state.
    pub state: State,
    /// Why it is not in force.
    pub reason: Option<String>,
    /// The path that its flows take, or else the one that it waits for.
    pub pops: Vec<NodeId>,
    /// Its label on the first leg.
    pub label: Option<u16>,
    /// Its ONAT entries, counting those that rest.
    pub flows: usize,
    /// The packets that it has steered. A super-frame is one.
    pub packets: u64,
    /// The flows that went by the ordinary route for want of an ID.
    pub unsteered: u64,
}

#[derive(Clone, Copy)]
struct Circuit {
    id: u64,
    trail: u64,
    table: u64,
}

struct Member {
    policy: Arc<Policy>,
    /// The path that it should take, or why it can take none.
    way: Result<Way, String>,
    live: Option<Circuit>,
    next: Option<Circuit>,
    counts: Arc<Counts>,
    /// The state and the trail that were last told.
    told: (State, Option<u64>),
}

#[derive(Default)]
pub struct Policies {
    all: BTreeMap<u64, Member>,
    /// The circuits of policies that are gone.
    abandoned: Vec<Circuit>,
    choosers: Choosers,
    are_new: bool,
    pub are_cards_new: bool,
}

impl Circuit {
    fn outcome(self, trails: &Trails) -> Option<&Outcome> {
        trails.get(self.trail)?.circuits.get(&self.id)?.as_ref()
    }

    fn close(self, trails: &mut Trails, cx: &Context<'_>) {
        trails.get_mut(self.trail).into_iter().for_each(|trail| trail.close(self.id, cx.alarm.now));
    }
}

impl Member {
    /// The circuit and the trail that its flows take.
    fn working<'a>(&self, trails: &'a Trails) -> Option<(Circuit, &'a Trail)> {
        let live = self.live.filter(|_| self.way.is_ok())?;
        Some((
            live,
            trails.get(live.trail).filter(|it| it.is_up && it.way.last() == self.policy.last())?,
        ))
    }

    fn state(&self, trails: &Trails) -> State {
        match self.working(trails) {
            Some((_, trail)) if self.next.is_some() || self.way.as_ref() != Ok(&trail.way) => {
                State::Changing
            }
            Some(_) => State::InForce,
            None => State::Waiting,
        }
    }

    fn pops(&self, trails: &Trails) -> Vec<NodeId> {
        let way = self.working(trails).map(|(_, trail)| &trail.way).or(self.way.as_ref().ok());
        way.map(|way| way.pops.clone()).unwrap_or_default()
    }

    /// Moves towards having one circuit, on the current trail of its path.
    fn follow(&mut self, trails: &mut Trails, cx: &mut Context<'_>) {
        let wanted =
            self.way.as_ref().ok().and_then(|way| Some(trails.ensure(way, 0, cx).ok()?.id));
        let is_lost =
            |it: Circuit, trails: &Trails| matches!(it.outcome(trails), Some(Outcome::Lost));
        let has_lost_table = self.next.is_some_and(|next| is_lost(next, trails));
        let stale = self.next.take_if(|next| has_lost_table || Some(next.trail) != wanted);
        let useless = self.live.take_if(|_| has_lost_table || self.way.is_err());
        stale.into_iter().chain(useless).for_each(|circuit| circuit.close(trails, cx));
        let Some(wanted) = wanted.filter(|&wanted| self.live.is_none_or(|it| it.trail != wanted))
        else {
            return;
        };
        if let Some(next) = self.next {
            if next.outcome(trails).is_some() && trails.get(wanted).is_some_and(|it| it.is_up) {
                self.next = None;
                self.live.replace(next).into_iter().for_each(|old| old.close(trails, cx));
            }
            return;
        }
        let ends =
            |id| trails.get(id).map(|trail| (trail.way.last(), trail.way.family, trail.banks));
        let kept = self.live.filter(|live| ends(live.trail) == ends(wanted)).map(|live| live.table);
        let (id, table) = (cx.next_serial(), kept.unwrap_or_else(|| cx.next_serial()));
        trails.get_mut(wanted).into_iter().for_each(|trail| trail.open(id, table, kept.is_some()));
        self.next = Some(Circuit { id, trail: wanted, table });
    }
}

impl Policies {
    pub fn configure(&mut self, policies: &BTreeMap<u64, Arc<Policy>>) {
        let mut pairs = self.all.iter().zip(policies);
        if self.all.len() == policies.len()
            && pairs.all(|(old, new)| old.0 == new.0 && Arc::ptr_eq(&old.1.policy, new.1))
        {
            return;
        }
        for (_, Member { live, next, .. }) in
            self.all.extract_if(.., |it, _| !policies.contains_key(it))
        {
            self.abandoned.extend(live.into_iter().chain(next));
        }
        for (&number, policy) in policies {
            let fresh = || {
                let (live, next, counts, told) = Default::default();
                Member { policy: policy.clone(), way: Err(String::new()), live, next, counts, told }
            };
            self.all.entry(number).or_insert_with(fresh).policy = policy.clone();
        }
        self.are_new = true;
    }

    /// Where a policy's new flows get their entries, if it is in force.
    pub fn venue(&self, number: u64, trails: &Trails) -> Option<Venue> {
        let member = self.all.get(&number)?;
        let (Circuit { table, .. }, trail) = member.working(trails)?;
        Some(Venue {
            policy: number,
            table,
            last: trail.way.last(),
            banks: trail.banks,
            counts: member.counts.clone(),
        })
    }

    pub fn is_in_force(&self, number: u64, trails: &Trails) -> bool {
        self.all.get(&number).is_some_and(|member| member.state(trails) == State::InForce)
    }

    pub fn standing(
        &self,
        number: u64,
        trails: &Trails,
        onat: &Onat,
        directory: &dyn Directory,
    ) -> Option<Standing> {
        let member = self.all.get(&number)?;
        let (state, live) = (member.state(trails), member.working(trails).map(|it| it.0));
        let reason = (state != State::InForce).then(|| match &member.way {
            Ok(way) => {
                trails.trouble_with(way, directory).unwrap_or("it is being set up".to_owned())
            }
            Err(fault) => fault.clone(),
        });
        Some(Standing {
            state,
            reason,
            pops: member.pops(trails),
            label: live.and_then(|live| match live.outcome(trails)? {
                Outcome::Open(_, label) => Some(*label),
                Outcome::Lost => None,
            }),
            flows: member.live.map_or(0, |live| onat.count(live.table)),
            packets: member.counts.packets.load(Relaxed),
            unsteered: member.counts.unsteered.load(Relaxed),
        })
    }

    /// Returns those of the workers' tables that have changed.
    pub fn review(
        &mut self,
        trails: &mut Trails,
        surveys: &mut Surveys,
        cx: &mut Context<'_>,
    ) -> (Option<Classifier>, Option<HashMap<u64, Course>>) {
        self.abandoned.drain(..).for_each(|circuit| circuit.close(trails, cx));
        let are_new = std::mem::take(&mut self.are_new) | std::mem::take(&mut self.are_cards_new);
        let classifier = are_new.then(|| self.classify(cx));
        let has_chosen = self.choosers.review(are_new, trails, surveys, cx);
        if !(std::mem::take(&mut trails.has_changed) || are_new || has_chosen) {
            return (None, None);
        }
        let mut courses = HashMap::default();
        courses.reserve(self.all.len());
        for (&number, member) in &mut self.all {
            if let (Ok(way), Some(choice)) = (&mut member.way, self.choosers.choice(&member.policy))
            {
                way.clone_from(choice);
            }
            member.follow(trails, cx);
            let working = member.working(trails).map(|it| it.0);
            if let Some((live, Some(Outcome::Open(leg, label)))) =
                working.map(|it| (it, it.outcome(trails)))
            {
                let (leg, label, counts) = (leg.clone(), *label, member.counts.clone());
                courses.insert(number, Course { table: live.table, leg, label, counts });
            }
            let now = (member.state(trails), working.map(|live| live.trail));
            if std::mem::replace(&mut member.told, now) != now {
                cx.out.news.push(News::Policy { number, state: now.0, pops: member.pops(trails) });
            }
        }
        (classifier, Some(courses))
    }

    fn classify(&mut self, cx: &Context<'_>) -> Classifier {
        let (mut classifier, mut aims) = (Classifier::default(), Vec::new());
        for (&number, Member { policy, way, .. }) in &mut self.all {
            let subnets = policy.check(cx.id, cx).map_err(|fault| fault.to_string());
            *way = subnets.map(|subnets| {
                classifier.add(number, policy, &subnets);
                if let Route::Auto(_, metric) = policy.route {
                    aims.push((policy.plainest_way(cx.id), metric));
                }
                policy.plainest_way(cx.id)
            });
        }
        self.choosers.aim(aims);
        classifier
    }
}
