//! The circuits that start at, pass through or end at this PoP.
//!
//! A setup goes from PoP to PoP. Each puts its part in force before it passes the setup on, and the
//! last tells the first. No packet is sent before then, so a policy has its whole path or none of it.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry as MapEntry;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use foldhash::HashMap;
use vswitch_link::NodeId;

use super::Context;
use super::labels::Labels;
use crate::letter::{Entry, Opening, Setup};
use crate::tables::{Fate, Hop, Hops, Leg};
use crate::{Directory, Flow, Ip, Letter, MAX_ADDRESSES, Way};

/// How long a trail lasts without a setup. Its first PoP sends one every minute.
const LEASE_MS: u64 = 300_000;
const MAX_PASSAGES: usize = 65_536;

/// A trail, by its first PoP and that one's number for it.
type Key = (NodeId, u64);

#[derive(Default)]
struct Circuit {
    table: u64,
    /// Its label on the leg by which it comes, and on that by which it goes.
    labels: [Option<u16>; 2],
}

/// This PoP's part of a trail.
struct Passage {
    run: u64,
    number: u64,
    nonce: u64,
    until: u64,
    way: Way,
    /// The leg by which it comes, and that by which it goes, to the PoP `next`.
    legs: [Option<Arc<Leg>>; 2],
    next: Option<NodeId>,
    circuits: HashMap<u64, Circuit>,
    /// What was last passed on, in case the next PoP objects to its labels.
    sent: Option<Setup>,
    meter: Arc<AtomicU64>,
}

/// What all passages share.
#[derive(Default)]
struct Fabric {
    labels: [Labels; 2],
    hops: Hops,
    has_changed: bool,
    /// The ONAT tables that end here, each with the workers' number for it and a count of its circuits.
    tables: HashMap<(NodeId, u64), (u64, usize)>,
}

#[derive(Default)]
pub struct Transit {
    passages: BTreeMap<Key, Passage>,
    fabric: Fabric,
    expire_at: Option<u64>,
}

impl Passage {
    /// The addresses of the other PoP on one of its legs.
    fn far(&self, side: usize) -> &[Ip] {
        self.legs[side].as_ref().map_or(&[], |leg| if side == 0 { &leg.from } else { &leg.to })
    }
}

impl Fabric {
    fn unlabel(&mut self, passage: &mut Passage, (circuit, side): (u64, usize), now_ms: u64) {
        let Some(label) = passage.circuits.get_mut(&circuit).and_then(|it| it.labels[side].take())
        else {
            return;
        };
        self.labels[side].release(passage.far(side), label, now_ms);
        if side == 0 {
            passage.far(0).iter().for_each(|&ip| _ = self.hops.set((ip, label), None));
            self.has_changed = true;
        }
    }

    /// Gives a circuit `label` on one of its legs, and says whether that was free.
    fn label(
        &mut self,
        key: Key,
        passage: &mut Passage,
        (circuit, side): (u64, usize),
        label: u16,
        now_ms: u64,
    ) -> bool {
        if passage.circuits.get(&circuit).is_some_and(|it| it.labels[side] == Some(label)) {
            return true;
        }
        if !self.labels[side].claim(passage.far(side), label, (key.0, key.1, circuit)) {
            return false;
        }
        self.unlabel(passage, (circuit, side), now_ms);
        let Circuit { table, labels } = passage.circuits.entry(circuit).or_default();
        labels[side] = Some(label);
        let fate = match (&passage.legs[1], labels[1]) {
            (Some(leg), onward) => onward.map(|label| Fate::Bounce(leg.clone(), label)),
            (None, _) if circuit == 0 => Some(Fate::Probe(passage.meter.clone())),
            (None, _) => self.tables.get(&(key.0, *table)).map(|it| Fate::Restore(it.0)),
        };
        if let (Some(leg), Some(label), Some(fate)) = (&passage.legs[0], labels[0], fate) {
            let hop = Hop { leg: leg.clone(), fate };
            leg.from.iter().for_each(|&ip| _ = self.hops.set((ip, label), Some(hop.clone())));
            self.has_changed = true;
        }
        true
    }

    /// Gives a circuit a label on the leg by which it goes: `wish` if that is free.
    fn label_onward(
        &mut self,
        key: Key,
        passage: &mut Passage,
        (circuit, wish): (u64, u16),
        cx: &mut Context<'_>,
    ) -> bool {
        self.label(key, passage, (circuit, 1), wish, cx.alarm.now)
            || (self.labels[1].pick(passage.far(1), &mut cx.rng))
                .is_some_and(|label| self.label(key, passage, (circuit, 1), label, cx.alarm.now))
    }

    /// Notes a circuit, unless it needs an ONAT table that this PoP has lost.
    fn open(
        &mut self,
        key: Key,
        passage: &mut Passage,
        opening: Opening,
        cx: &mut Context<'_>,
    ) -> bool {
        let (Opening { circuit, table, is_kept, .. }, ends) = (opening, passage.next.is_none());
        if let MapEntry::Vacant(vacancy) = passage.circuits.entry(circuit) {
            if ends && circuit != 0 {
                if is_kept && !self.tables.contains_key(&(key.0, table)) {
                    return false;
                }
                self.tables.entry((key.0, table)).or_insert_with(|| (cx.next_serial(), 0)).1 += 1;
            }
            vacancy.insert(Circuit { table, labels: [None; 2] });
        }
        true
    }

    fn close(&mut self, key: Key, passage: &mut Passage, circuit: u64, now_ms: u64) {
        (0..2).for_each(|side| self.unlabel(passage, (circuit, side), now_ms));
        let closed =
            passage.circuits.remove(&circuit).filter(|_| passage.next.is_none() && circuit != 0);
        if let Some(MapEntry::Occupied(mut table)) =
            closed.map(|it| self.tables.entry((key.0, it.table)))
        {
            table.get_mut().1 -= 1;
            if table.get().1 == 0 {
                table.remove();
            }
        }
    }

    fn end(&mut self, key: Key, mut passage: Passage, now_ms: u64) {
        for circuit in passage.circuits.keys().copied().collect::<Vec<_>>() {
            self.close(key, &mut passage, circuit, now_ms);
        }
    }
}

/// The legs that a path has at its PoP with this place, by the cards as they are known here.
fn legs(way: &Way, place: usize, cx: &Context<'_>) -> [Option<Arc<Leg>>; 2] {
    let addresses = |place: usize| {
        let all: Vec<_> = cx
            .card(*way.pops.get(place)?)?
            .addresses_in(way.family)
            .take(MAX_ADDRESSES)
            .map(Ip::from)
            .collect();
        Some(all).filter(|all| !all.is_empty())
    };
    let leg =
        |first: usize| Some(Arc::new(Leg { from: addresses(first)?, to: addresses(first + 1)? }));
    [place.checked_sub(1).and_then(leg), leg(place)]
}

impl Transit {
    fn end_all(&mut self, is_over: impl Fn(&Key, &Passage) -> bool, now_ms: u64) {
        for (key, passage) in self.passages.extract_if(.., |key, passage| is_over(key, passage)) {
            self.fabric.end(key, passage, now_ms);
        }
    }

    /// Ends the trails whose first PoP has gone, or whose legs here have changed.
    pub fn follow_cards(&mut self, cx: &Context<'_>) {
        let is_over = |(first, _): &Key, Passage { way, legs: old, .. }: &Passage| {
            let place = way.pops.iter().position(|&pop| pop == cx.id).unwrap_or_default();
            cx.card(*first).is_none() || legs(way, place, cx) != *old
        };
        self.end_all(is_over, cx.alarm.now);
    }

    /// Carries out a setup from the PoP before. The first PoP has its own from itself.
    pub fn set_up(&mut self, from: NodeId, setup: Setup, cx: &mut Context<'_>) {
        let place = setup.way.pops.iter().position(|&pop| pop == cx.id);
        let Some(place) = place.filter(|place| setup.way.pops[place.saturating_sub(1)] == from)
        else {
            return;
        };
        let (key, next) =
            ((setup.way.pops[0], setup.trail), setup.way.pops.get(place + 1).copied());
        let old = self.passages.remove(&key);
        if setup.ends {
            old.into_iter().for_each(|passage| self.fabric.end(key, passage, cx.alarm.now));
            return next
                .into_iter()
                .for_each(|next| cx.send(next, Letter::Setup(Box::new(setup.clone()))));
        }
        let outcome =
            old.map_or_else(|| self.begin(key, &setup, place, cx), Ok).and_then(|mut passage| {
                let outcome = self.carry_out((key, from), &mut passage, setup, cx);
                self.passages.insert(key, passage);
                outcome
            });
        if let Err(reason) = outcome {
            cx.send(key.0, Letter::Refused { trail: key.1, reason: reason.to_owned() });
        }
    }

    fn begin(
        &mut self,
        key: Key,
        setup: &Setup,
        place: usize,
        cx: &mut Context<'_>,
    ) -> Result<Passage, &'static str> {
        self.end_all(|other, passage| other.0 == key.0 && passage.run != setup.run, cx.alarm.now);
        let (legs, next) = (legs(&setup.way, place, cx), setup.way.pops.get(place + 1).copied());
        let is_known = (place == 0 || legs[0].is_some()) && next.is_some() == legs[1].is_some();
        if !is_known || cx.card(key.0).is_none() {
            return Err("has not yet heard of every PoP of the path");
        }
        if self.passages.len() >= MAX_PASSAGES {
            return Err("is part of too many paths");
        }
        let (run, way, (circuits, sent, meter)) =
            (setup.run, setup.way.clone(), Default::default());
        Ok(Passage {
            run,
            number: 0,
            nonce: cx.rng.u64(..),
            until: 0,
            way,
            legs,
            next,
            circuits,
            sent,
            meter,
        })
    }

    fn carry_out(
        &mut self,
        (key, from): (Key, NodeId),
        passage: &mut Passage,
        mut setup: Setup,
        cx: &mut Context<'_>,
    ) -> Result<(), &'static str> {
        if setup.number < passage.number || setup.way != passage.way {
            return Ok(());
        }
        (passage.number, passage.until) = (setup.number, cx.alarm.now + LEASE_MS);
        self.expire_at.get_or_insert(passage.until);
        if passage.legs[0].as_ref().is_some_and(|leg| **leg != setup.leg) {
            return Err("knows other addresses for its neighbour in the path");
        }
        let (fabric, now_ms, mut offers, mut lost) =
            (&mut self.fabric, cx.alarm.now, Vec::new(), Vec::new());
        fabric.labels.iter_mut().for_each(|labels| labels.review(now_ms));
        setup.close.iter().for_each(|&circuit| fabric.close(key, passage, circuit, now_ms));
        for &opening @ Opening { circuit, label, .. } in &setup.open {
            if !fabric.open(key, passage, opening, cx) {
                lost.push(circuit);
                continue;
            }
            let lacks_label =
                passage.next.is_some() && passage.circuits[&circuit].labels[1].is_none();
            if lacks_label && !fabric.label_onward(key, passage, (circuit, 0), cx) {
                fabric.close(key, passage, circuit, now_ms);
                return Err("has no local ID left on the leg that leaves it");
            }
            if passage.legs[0].is_some() && !fabric.label(key, passage, (circuit, 0), label, now_ms)
            {
                let Some(offer) = fabric.labels[0].pick(passage.far(0), &mut cx.rng) else {
                    fabric.close(key, passage, circuit, now_ms);
                    return Err("has no local ID left on the leg that comes to it");
                };
                offers.push((circuit, offer));
            }
        }
        setup.seal ^= passage.nonce;
        if !offers.is_empty() {
            cx.send(from, Letter::Taken { origin: key.0, trail: key.1, offers });
        } else if passage.next.is_some() {
            pass_on(passage, setup, cx);
        } else {
            cx.send(
                key.0,
                Letter::Ready { trail: key.1, number: setup.number, seal: setup.seal, lost },
            );
        }
        Ok(())
    }

    /// Takes other labels for the circuits whose own the next PoP has objected to.
    pub fn relabel(&mut self, from: NodeId, key: Key, offers: &[(u64, u16)], cx: &mut Context<'_>) {
        let Some(passage) = self.passages.get_mut(&key).filter(|it| it.next == Some(from)) else {
            return;
        };
        let Some(setup) = passage.sent.take() else { return };
        for &offer in
            offers.iter().filter(|offer| setup.open.iter().any(|it| it.circuit == offer.0))
        {
            if passage.circuits.contains_key(&offer.0) {
                self.fabric.label_onward(key, passage, offer, cx);
            }
        }
        pass_on(passage, setup, cx);
    }

    /// The leg and the label with which a circuit leaves this PoP.
    pub fn exit(&self, key: Key, circuit: u64) -> Option<(&Arc<Leg>, u16)> {
        let passage = self.passages.get(&key)?;
        Some((passage.legs[1].as_ref()?, passage.circuits.get(&circuit)?.labels[1]?))
    }

    /// The workers' number for an ONAT table that ends here.
    pub fn table(&self, first: NodeId, table: u64) -> Option<u64> {
        Some(self.fabric.tables.get(&(first, table))?.0)
    }

    /// The first PoP and the entry of a packet that left here in this form.
    pub fn entry_of(&self, flow: &Flow) -> Option<(NodeId, Entry)> {
        let (first, trail, circuit) =
            self.fabric.labels[1].owner(flow.addresses[1], flow.ports[0])?;
        let passage = self.passages.get(&(first, trail))?;
        Some((
            first,
            (passage.circuits.get(&circuit)?.table, passage.legs[1].as_ref()?.read(flow)?),
        ))
    }

    /// The first PoP of a trail whose probe has come in this form.
    pub fn prober(&self, flow: &Flow, trail: u64) -> Option<NodeId> {
        let owner = self.fabric.labels[0].owner(flow.addresses[0], flow.ports[0])?;
        ((owner.1, owner.2) == (trail, 0)).then_some(owner.0)
    }

    /// Returns the workers' table if that has changed.
    pub fn review(&mut self, cx: &mut Context<'_>) -> Option<Hops> {
        if self.expire_at.is_some_and(|time| cx.alarm.reached(time)) {
            self.end_all(|_, passage| passage.until <= cx.alarm.now, cx.alarm.now);
            self.expire_at = self.passages.values().map(|it| cx.alarm.set(it.until)).min();
        }
        std::mem::take(&mut self.fabric.has_changed).then(|| self.fabric.hops.clone())
    }
}

fn pass_on(passage: &mut Passage, mut setup: Setup, cx: &mut Context<'_>) {
    let (Some(next), Some(leg)) = (passage.next, &passage.legs[1]) else { return };
    setup.leg = Leg::clone(leg);
    for opening in &mut setup.open {
        opening.label =
            passage.circuits.get(&opening.circuit).and_then(|it| it.labels[1]).unwrap_or_default();
    }
    cx.send(next, Letter::Setup(Box::new(setup.clone())));
    passage.sent = Some(setup);
}
