//! Every member's account of its own links, from which each draws the same [`Map`].
//!
//! A node tells a new neighbour all its links, and after that only what changes. Two nodes without a
//! link hear of each other from their first two common neighbours.

use std::collections::BTreeMap;

use vswitch_link::{LinkId, NodeId};

use super::gauge::Quality;
use super::map::Map;
use super::{Context, Note};
use crate::membership::MAX_FULL_MESH;

pub type Links = BTreeMap<NodeId, Quality>;

/// New links wait this long for more. A link that fails is told at once.
const BATCH_MS: u64 = 250;
/// The pause between changes of cost, for each neighbour that must be told, and at least.
const PAUSE_MS: (u64, u64) = (200, 1000);
/// The most changes of cost that are told at once.
const MAX_CHANGES: usize = 8;
const LEAST_CHANGE_US: u64 = 1000;
/// The least time between two maps, unless a link here has failed.
const REDRAW_MS: u64 = 50;
/// How often accounts are passed on and missing ones asked for, and how often that is done again.
const MEND_MS: u64 = 500;
const REPEAT_MS: u64 = 10_000;

#[derive(Default)]
struct Account {
    links: Links,
    /// The link by which its owner told it, and tells what changes.
    source: Option<LinkId>,
    edition: u64,
}

#[derive(Default)]
pub struct Atlas {
    accounts: BTreeMap<NodeId, Account>,
    /// The link over which each neighbour has been told all.
    told: BTreeMap<NodeId, LinkId>,
    /// The edition of each account that each neighbour was passed.
    passed: BTreeMap<(NodeId, NodeId), u64>,
    edition: u64,
    drawn: u64,
    tell_links_at: u64,
    tell_costs_at: u64,
    redraw_at: u64,
    mend_at: u64,
    repeat_at: u64,
}

impl Atlas {
    fn edit(&mut self, of: NodeId) -> &mut Account {
        self.edition += 1;
        let account = self.accounts.entry(of).or_default();
        account.edition = self.edition;
        account
    }

    fn links_of(&self, node: NodeId) -> &Links {
        const NONE: &Links = &Links::new();
        self.accounts.get(&node).map_or(NONE, |account| &account.links)
    }

    fn is_told_by(&self, peer: NodeId, link: LinkId) -> bool {
        self.accounts.get(&peer).is_some_and(|account| account.source == Some(link))
    }

    pub fn hear(&mut self, (from, link): (NodeId, LinkId), note: &Note, cx: &mut Context<'_>) {
        match note {
            Note::Links { links, .. } if links.len() > MAX_FULL_MESH => cx.orders.malformed += 1,
            Note::Links { of, links } if *of == from => {
                let account = self.edit(from);
                (account.links, account.source) = (links.clone(), Some(link));
            }
            Note::Links { of, links }
                if *of != cx.id && !cx.is_live(*of) && cx.roster.active(*of).is_some() =>
            {
                let account = self.edit(*of);
                (account.links, account.source) = (links.clone(), None);
            }
            Note::Changes(changes) if self.is_told_by(from, link) => {
                let account = self.edit(from);
                apply(&mut account.links, changes);
                if account.links.len() > MAX_FULL_MESH {
                    account.links.clear();
                    cx.orders.malformed += 1;
                }
            }
            Note::Recall {} => _ = self.told.remove(&from),
            _ => {}
        }
    }

    /// Returns a new map if there is one. Costs are told only if they `are_timed`.
    pub fn review(&mut self, is_used: bool, are_timed: bool, cx: &mut Context<'_>) -> Option<Map> {
        if !is_used {
            // Others' accounts stay, in case they have only heard of a new routing sooner.
            self.told.clear();
            return self.accounts.remove(&cx.id).map(|_| cx.map.erased());
        }
        self.tell_changes(are_timed, cx);
        self.greet(cx);
        if cx.alarm.reached(self.mend_at) {
            self.mend_at = cx.alarm.set(cx.alarm.now + MEND_MS);
            self.mend(cx);
        }
        if self.drawn == self.edition || !cx.alarm.reached(self.redraw_at) {
            return None;
        }
        (self.drawn, self.redraw_at) = (self.edition, cx.alarm.now + REDRAW_MS);
        let (map, is_member) = (cx.map, |node| cx.roster.active(node).is_some());
        Some(map.redrawn(cx.id, |node| {
            Some(&self.accounts.get(&node).filter(|_| is_member(node))?.links)
        }))
    }

    fn tell_changes(&mut self, are_timed: bool, cx: &mut Context<'_>) {
        let (old, added_us) = (self.links_of(cx.id), cx.charter.link_delay_ms as u32 * 1000);
        let gone = old.keys().filter(|&&peer| !cx.is_live(peer));
        let mut changes: BTreeMap<_, _> = gone.map(|&peer| (peer, None)).collect();
        let (has_failed, mut new, mut drifted) = (!changes.is_empty(), Vec::new(), Vec::new());
        for (&peer, gauge) in cx.links.iter().filter(|(_, gauge)| !gauge.is_dark) {
            let now = if are_timed { gauge.quality(added_us) } else { Quality::default() };
            match old.get(&peer) {
                Some(then) if then.is_measured() == now.is_measured() => {
                    let drift = then.cost_us().abs_diff(now.cost_us());
                    let least = LEAST_CHANGE_US + then.cost_us() / 20 + now.doubt_us() / 2;
                    drifted.extend((drift > least).then_some((drift, peer, now)));
                }
                _ => new.push((peer, Some(now))),
            }
        }
        if !new.is_empty() && cx.alarm.reached(self.tell_links_at) {
            self.tell_links_at = cx.alarm.now + BATCH_MS;
            changes.extend(new);
        }
        if !drifted.is_empty() && cx.alarm.reached(self.tell_costs_at) {
            self.tell_costs_at = cx.alarm.now + PAUSE_MS.1.max(PAUSE_MS.0 * cx.links.len() as u64);
            drifted.sort_by_key(|(drift, ..)| std::cmp::Reverse(*drift));
            changes.extend(drifted.iter().take(MAX_CHANGES).map(|it| (it.1, Some(it.2))));
        }
        if has_failed {
            self.redraw_at = 0;
        }
        if !changes.is_empty() || !self.accounts.contains_key(&cx.id) {
            apply(&mut self.edit(cx.id).links, &changes);
            self.told.keys().for_each(|&peer| cx.tell(peer, Note::Changes(changes.clone())));
        }
    }

    fn greet(&mut self, cx: &mut Context<'_>) {
        for (&peer, gauge) in cx.links {
            if self.told.insert(peer, gauge.link) != Some(gauge.link) {
                cx.tell(peer, Note::Links { of: cx.id, links: self.links_of(cx.id).clone() });
            }
        }
        self.told.retain(|peer, _| cx.links.contains_key(peer));
    }

    fn mend(&mut self, cx: &mut Context<'_>) {
        if cx.alarm.now >= self.repeat_at {
            self.repeat_at = cx.alarm.now + REPEAT_MS;
            self.passed.clear();
        }
        let before = self.accounts.len();
        self.accounts.retain(|&node, _| node == cx.id || cx.roster.active(node).is_some());
        self.edition += u64::from(self.accounts.len() < before);

        let neighbours: Vec<_> = cx.clockwise().collect();
        let mut passed = BTreeMap::new();
        for &of in &neighbours {
            let Some(account) =
                self.accounts.get(&of).filter(|_| self.is_told_by(of, cx.links[&of].link))
            else {
                cx.tell(of, Note::Recall {});
                continue;
            };
            for &to in neighbours.iter().filter(|&&to| to != of && !account.links.contains_key(&to))
            {
                let theirs = self.links_of(to);
                let common = account.links.keys().filter(|node| theirs.contains_key(node));
                if common.take(2).all(|&node| node != cx.id) {
                    continue;
                }
                passed.insert((of, to), account.edition);
                if self.passed.get(&(of, to)) != Some(&account.edition) {
                    cx.tell(to, Note::Links { of, links: account.links.clone() });
                }
            }
        }
        self.passed = passed;
    }
}

fn apply(links: &mut Links, changes: &BTreeMap<NodeId, Option<Quality>>) {
    for (&peer, change) in changes {
        match change {
            Some(quality) => links.insert(peer, *quality),
            None => links.remove(&peer),
        };
    }
}
