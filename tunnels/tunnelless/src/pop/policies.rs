//! Gives each policy that starts here a circuit on its path.
//!
//! A new circuit is opened beside the old, and takes over when it works. It shares the old one's ONAT
//! table, so flows go on with the entries that they have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ipnet::IpNet;
use vswitch_link::NodeId;

use super::chooser::Choosers;
use super::onat::{Onat, Venue};
use super::surveys::Surveys;
use super::trail::{Outcome, Trail};
use super::trails::Trails;
use super::{Context, News};
use crate::classifier::Classifier;
use crate::tables::{Counts, Course, Courses};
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
    /// What the classifier has of it.
    filed: Option<(Arc<Policy>, [Vec<IpNet>; 2])>,
    live: Option<Circuit>,
    next: Option<Circuit>,
    counts: Arc<Counts>,
    /// The state and the trail that were last told.
    told: (State, Option<u64>),
}

#[derive(Default)]
pub struct Policies {
    all: BTreeMap<u64, Member>,
    /// The policies that are gone, those that are new or changed, and those that wait for a circuit.
    abandoned: Vec<(u64, Member)>,
    edited: Vec<u64>,
    unsettled: BTreeSet<u64>,
    choosers: Choosers,
    classifier: Classifier,
    courses: Courses,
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
        let (mut old, mut gone, mut new) = (self.all.iter().peekable(), Vec::new(), Vec::new());
        for (number, policy) in policies {
            gone.extend(std::iter::from_fn(|| old.next_if(|it| it.0 < number)).map(|it| *it.0));
            if old.next_if(|it| it.0 == number).is_none_or(|it| !Arc::ptr_eq(&it.1.policy, policy))
            {
                new.push((*number, policy));
            }
        }
        gone.extend(old.map(|it| *it.0));
        self.abandoned.extend(gone.iter().filter_map(|number| self.all.remove_entry(number)));
        for (number, policy) in new {
            let fresh = || {
                let (filed, live, next, counts, told) = Default::default();
                Member {
                    policy: policy.clone(),
                    way: Err(String::new()),
                    filed,
                    live,
                    next,
                    counts,
                    told,
                }
            };
            self.all.entry(number).or_insert_with(fresh).policy = policy.clone();
            self.edited.push(number);
        }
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
        let state = member.state(trails);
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
            label: self.courses.get(&number).map(|course| course.label),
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
    ) -> (Option<Classifier>, Option<Courses>) {
        let are_cards_new = std::mem::take(&mut self.are_cards_new);
        if are_cards_new {
            self.edited = self.all.keys().copied().collect();
        }
        let are_new = !self.edited.is_empty() || !self.abandoned.is_empty();
        let are_aims_new = self.classify(trails, cx);
        let has_chosen = self.choosers.review(are_aims_new, trails, surveys, cx);
        let concerns_all = std::mem::take(&mut trails.has_changed) || has_chosen;
        if !(std::mem::take(&mut trails.has_answers) || concerns_all || are_new) {
            return (None, None);
        }
        let unsettled = std::mem::take(&mut self.unsettled);
        let numbers = if concerns_all { self.all.keys().copied().collect() } else { unsettled };
        numbers.into_iter().for_each(|number| self.settle(number, trails, cx));
        (are_new.then(|| self.classifier.clone()), Some(self.courses.clone()))
    }

    /// Brings the classifier up to date, and says whether an automatic path is among what has changed.
    fn classify(&mut self, trails: &mut Trails, cx: &Context<'_>) -> bool {
        let (classifier, mut has_auto) = (&mut self.classifier, false);
        let mut file = |number, filed: &Option<(Arc<Policy>, _)>, adds| {
            if let Some((policy, subnets)) = filed {
                classifier.file(number, policy, subnets, adds);
                has_auto |= matches!(policy.route, Route::Auto(..));
            }
        };
        for (number, Member { filed, live, next, .. }) in self.abandoned.drain(..) {
            file(number, &filed, false);
            self.courses.set(number, None);
            live.into_iter().chain(next).for_each(|circuit| circuit.close(trails, cx));
        }
        for number in self.edited.drain(..) {
            let Some(Member { policy, way, filed, .. }) = self.all.get_mut(&number) else {
                continue;
            };
            let subnets = policy.check(cx.id, cx);
            *way =
                subnets.as_ref().map(|_| policy.plainest_way(cx.id)).map_err(ToString::to_string);
            file(
                number,
                &std::mem::replace(filed, subnets.ok().map(|it| (policy.clone(), it))),
                false,
            );
            file(number, filed, true);
            self.unsettled.insert(number);
        }
        if has_auto {
            let aim = |Member { policy, way, .. }: &Member| match policy.route {
                Route::Auto(_, metric) if way.is_ok() => Some((policy.plainest_way(cx.id), metric)),
                _ => None,
            };
            self.choosers.aim(self.all.values().filter_map(aim).collect());
        }
        has_auto
    }

    fn settle(&mut self, number: u64, trails: &mut Trails, cx: &mut Context<'_>) {
        let Some(member) = self.all.get_mut(&number) else { return };
        if let (Ok(way), Some(choice)) = (&mut member.way, self.choosers.choice(&member.policy)) {
            way.clone_from(choice);
        }
        member.follow(trails, cx);
        let working = member.working(trails).map(|it| it.0);
        let course = working.and_then(|live| match live.outcome(trails)? {
            Outcome::Open(leg, label) => Some(Course {
                table: live.table,
                leg: leg.clone(),
                label: *label,
                counts: member.counts.clone(),
            }),
            Outcome::Lost => None,
        });
        self.courses.set(number, course);
        let now = (member.state(trails), working.map(|live| live.trail));
        if now.0 != State::InForce {
            self.unsettled.insert(number);
        }
        if std::mem::replace(&mut member.told, now) != now {
            cx.out.news.push(News::Policy { number, state: now.0, pops: member.pops(trails) });
        }
    }
}
