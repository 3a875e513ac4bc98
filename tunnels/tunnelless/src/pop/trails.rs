//! All the paths that start here, and what is known of the PoPs on them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use vswitch_link::NodeId;

use super::Context;
use super::gauge::{Clock, Figures};
use super::trail::{PROBE_MS, Trail};
use super::transit::Transit;
use crate::letter::Setup;
use crate::{Directory, Fault, Letter, Way};

/// The most paths that start at one PoP, counting those that are only measured.
const MAX_TRAILS: usize = 1024;
/// So many unanswered pings make a PoP silent.
const SILENCE: u32 = 4;
const MAX_REASON: usize = 200;

#[derive(Default)]
struct Peer {
    clock: Clock,
    unanswered: u32,
    /// Whether its router has answered it, for IPv4 and for IPv6.
    routed: Option<[bool; 2]>,
}

#[derive(Default)]
pub struct Trails {
    all: BTreeMap<u64, Trail>,
    /// One that is broken or outdated is not here, and stays only while it has circuits.
    current: BTreeMap<Way, u64>,
    peers: BTreeMap<NodeId, Peer>,
    routed: [bool; 2],
    ping_at: u64,
    /// Paths to try, and until when.
    pub wishes: Vec<(Way, u64)>,
    /// Some trail has come up, gone dark or been replaced; some circuits have been answered for.
    pub has_changed: bool,
    pub has_answers: bool,
}

fn addresses(way: &Way, cx: &Context<'_>) -> Result<Vec<Vec<IpAddr>>, Fault> {
    Ok(way.cards(cx)?.iter().map(|card| card.addresses_in(way.family).collect()).collect())
}

impl Trails {
    pub fn get(&self, id: u64) -> Option<&Trail> {
        self.all.get(&id)
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut Trail> {
        self.all.get_mut(&id)
    }

    pub fn of(&self, way: &Way) -> Option<&Trail> {
        self.all.get(self.current.get(way)?)
    }

    /// The trail of a path, which is made if there is none and stays at least until `until_ms`.
    pub fn ensure(
        &mut self,
        way: &Way,
        until_ms: u64,
        cx: &mut Context<'_>,
    ) -> Result<&mut Trail, String> {
        if !self.current.contains_key(way) {
            if self.current.len() >= MAX_TRAILS {
                return Err(crowded());
            }
            let addresses = addresses(way, cx).map_err(|fault| fault.to_string())?;
            let trail = Trail::new(way.clone(), addresses, cx);
            self.current.insert(way.clone(), trail.id);
            self.all.insert(trail.id, trail);
        }
        let trail = self.all.get_mut(&self.current[way]).expect("every current trail is among all");
        trail.wanted_until = trail.wanted_until.max(until_ms);
        Ok(trail)
    }

    /// A trail whose PoPs have other addresses now makes way for a new one.
    pub fn follow_cards(&mut self, cx: &Context<'_>) {
        self.current
            .retain(|way, id| addresses(way, cx).is_ok_and(|now| now == self.all[id].addresses));
        self.has_changed = true;
    }

    fn ending_at(&mut self, last: NodeId, id: u64) -> Option<&mut Trail> {
        self.all.get_mut(&id).filter(|trail| trail.way.last() == last)
    }

    pub fn hear_ready(
        &mut self,
        from: NodeId,
        id: u64,
        word: (u64, u64, &[u64]),
        transit: &Transit,
        cx: &Context<'_>,
    ) {
        self.has_answers |=
            self.ending_at(from, id).is_some_and(|it| it.hear_ready(word, transit, cx));
        self.has_changed |= self.current.extract_if(.., |_, id| self.all[id].is_broken).count() > 0;
    }

    pub fn hear_refusal(&mut self, from: NodeId, id: u64, reason: &str, cx: &Context<'_>) {
        if let Some(trail) = self.all.get_mut(&id).filter(|trail| trail.way.pops.contains(&from)) {
            trail.hear_refusal(format!("{} {reason:.MAX_REASON$}", cx.name(from)));
        }
    }

    /// Says whether the sender is the trail's last PoP.
    pub fn hear_echo(&mut self, from: NodeId, id: u64, sequence: u64, arrival: (u64, u64)) -> bool {
        self.ending_at(from, id).map(|trail| trail.hear_echo(sequence, arrival)).is_some()
    }

    pub fn hear_pong(
        &mut self,
        from: NodeId,
        times: (u64, u64),
        (run, routed): (u64, [bool; 2]),
        cx: &Context<'_>,
    ) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.clock.note(run, times, cx.now_us);
            (peer.unanswered, peer.routed) = (0, Some(routed));
        }
    }

    /// How far the clock of a path's last PoP is ahead.
    pub fn offset_us(&self, way: &Way) -> Option<f64> {
        self.peers.get(&way.last())?.clock.offset_us()
    }

    pub fn figures(&self) -> impl Iterator<Item = (&Way, (Figures, u64))> {
        let of = |way| Some((way, self.of(way)?.figures(usize::MAX, self.offset_us(way))?));
        self.current.keys().filter_map(of)
    }

    pub fn trouble_with(&self, way: &Way, directory: &dyn Directory) -> Option<String> {
        let Some(trail) = self.of(way) else {
            let is_full = self.current.len() >= MAX_TRAILS;
            return Some(if is_full { crowded() } else { "the path is not set up yet".to_owned() });
        };
        if trail.is_up {
            return trail.refusal.clone();
        }
        let family = way.family;
        let fault = |(place, pop): (usize, &NodeId)| {
            let peer = self.peers.get(pop).filter(|peer| peer.unanswered < SILENCE);
            let name = directory.name(*pop);
            match if place == 0 { Some(self.routed) } else { peer.and_then(|peer| peer.routed) } {
                None => Some(format!("{name} does not answer")),
                Some(routed) if routed[family as usize] => None,
                Some(_) => Some(format!("the {family} gateway of {name} does not answer")),
            }
        };
        let reason = way.pops.iter().enumerate().find_map(fault).or(trail.refusal.clone());
        Some(reason.unwrap_or_else(|| "its probes, which are UDP, do not arrive".to_owned()))
    }

    /// Judges each trail by its probes, and takes up the wishes.
    pub fn watch(&mut self, cx: &mut Context<'_>) {
        for (way, until_ms) in std::mem::take(&mut self.wishes) {
            // Whoever wished for it learns of a failure from `trouble_with`.
            let _ = self.ensure(&way, until_ms, cx);
        }
        self.routed = cx.routed();
        self.all.values_mut().for_each(|trail| self.has_changed |= trail.watch(cx.alarm.now));
    }

    /// Sends the setups, probes and pings that are due, and ends the trails that nothing needs.
    pub fn tend(&mut self, transit: &mut Transit, cx: &mut Context<'_>) {
        let current = &mut self.current;
        let is_over = |id: &u64, trail: &mut Trail| match current.get(&trail.way) == Some(id) {
            true => trail.is_idle() && cx.alarm.reached(trail.wanted_until),
            false => trail.is_idle() || trail.circuits.is_empty() && !trail.is_up,
        };
        for (id, trail) in self.all.extract_if(.., is_over).collect::<Vec<_>>() {
            current.retain(|_, other| *other != id);
            transit.set_up(cx.id, Setup { ends: true, ..trail.blank_setup(cx) }, cx);
        }
        for trail in self.all.values_mut().filter(|trail| !trail.is_broken) {
            trail.set_up(transit, cx);
            trail.go_on_probing(transit, cx);
        }
        if self.all.is_empty() {
            self.peers.clear();
        } else if cx.is_due(&mut self.ping_at, PROBE_MS) {
            self.ping(cx);
        }
    }

    /// The last PoPs are asked for their clocks, and the others of a dark path for a sign of life.
    fn ping(&mut self, cx: &mut Context<'_>) {
        let asked = self.all.values().flat_map(|trail| {
            let pops = &trail.way.pops;
            &pops[if trail.is_up { pops.len() - 1 } else { 1 }..]
        });
        let asked: BTreeSet<_> = asked.copied().collect();
        self.peers.retain(|pop, _| asked.contains(pop));
        for pop in asked {
            let peer = self.peers.entry(pop).or_default();
            peer.unanswered = peer.unanswered.saturating_add(1);
            cx.send(pop, Letter::Ping { sent_us: cx.now_us });
        }
    }
}

fn crowded() -> String {
    format!("{MAX_TRAILS} paths start at this PoP, which is the limit")
}
