//! The MACs of the ISP's router, and of the hosts that steered flows are for.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use vswitch_packet::Mac;
use vswitch_packet::neighbour::{Query, announcement};

use super::Context;
use crate::tables::Neighbour;
use crate::{Family, Order, Site};

const MAX_HOSTS: usize = 16_384;
/// The pause between questions doubles between these while there is no answer.
const SEARCH_MS: (u64, u64) = (100, 5000);
/// How often one that has answered is asked again. Its MAC is kept until it gives another.
const REFRESH_MS: u64 = 15_000;

#[derive(Default)]
struct Record {
    neighbour: Neighbour,
    ask_at: u64,
    pause_ms: u64,
}

#[derive(Default)]
pub struct Neighbours {
    /// For IPv4, and for IPv6.
    gateways: [Record; 2],
    hosts: HashMap<IpAddr, Record>,
    site: Option<Arc<Site>>,
    due_at: Option<u64>,
}

impl Record {
    /// The question, if one is due.
    fn ask(&mut self, target: IpAddr, cx: &mut Context<'_>) -> Option<vswitch_packet::Frame> {
        if !cx.alarm.reached(self.ask_at) {
            return None;
        }
        self.pause_ms = (2 * self.pause_ms).clamp(SEARCH_MS.0, SEARCH_MS.1);
        self.ask_at = cx.alarm.set(cx.alarm.now + self.pause_ms);
        let sender = cx.site.card.addresses_in(Family::of(target)).next()?;
        Some(Query { mac: cx.site.mac, sender, target }.frame())
    }
}

impl Neighbours {
    pub fn gateways(&self) -> [Neighbour; 2] {
        self.gateways.each_ref().map(|record| record.neighbour.clone())
    }

    /// Announces new addresses, and forgets a router that is no longer the one.
    pub fn follow(&mut self, cx: &mut Context<'_>) {
        let (site, old) = (cx.site.clone(), self.site.replace(cx.site.clone()));
        if old.as_ref().is_some_and(|old| Arc::ptr_eq(old, &site)) {
            return;
        }
        for &gateway in site
            .gateways
            .iter()
            .filter(|it| old.as_ref().is_none_or(|old| !old.gateways.contains(it)))
        {
            let record = &mut self.gateways[Family::of(gateway) as usize];
            record.neighbour.set(Mac::default());
            (record.ask_at, record.pause_ms) = (0, 0);
        }
        site.card
            .addresses
            .iter()
            .for_each(|&ip| cx.order(Order::Emit(announcement(site.mac, ip), 1)));
    }

    /// A host on the LAN, which is looked for if its MAC is not known.
    pub fn host(&mut self, ip: IpAddr, now_ms: u64) -> Option<Neighbour> {
        if self.hosts.len() >= MAX_HOSTS && !self.hosts.contains_key(&ip) {
            return None;
        }
        let record = self.hosts.entry(ip).or_default();
        if record.neighbour.mac().is_none()
            && (record.ask_at == 0 || record.pause_ms > 10 * SEARCH_MS.0)
        {
            (record.ask_at, record.pause_ms, self.due_at) = (now_ms, 0, Some(now_ms));
        }
        Some(record.neighbour.clone())
    }

    pub fn hear(&mut self, ip: IpAddr, mac: Mac, by_uplink: bool, cx: &Context<'_>) {
        let record = match by_uplink {
            true => {
                cx.site.gateways.contains(&ip).then(|| &mut self.gateways[Family::of(ip) as usize])
            }
            false => self.hosts.get_mut(&ip),
        };
        if let Some(record) = record.filter(|_| !mac.is_multicast()) {
            record.neighbour.set(mac);
            (record.ask_at, record.pause_ms) = (cx.alarm.now + REFRESH_MS, SEARCH_MS.1);
        }
    }

    pub fn review(&mut self, cx: &mut Context<'_>) {
        for &gateway in &cx.site.clone().gateways {
            let record = &mut self.gateways[Family::of(gateway) as usize];
            // Nothing is steered without it, so it is looked for every second.
            if record.neighbour.mac().is_none() {
                record.pause_ms = record.pause_ms.min(5 * SEARCH_MS.0);
            }
            record.ask(gateway, cx).into_iter().for_each(|frame| cx.order(Order::Emit(frame, 1)));
        }
        if self.due_at.is_some_and(|time| cx.alarm.reached(time)) {
            self.hosts.retain(|_, record| record.neighbour.is_used());
            for (&ip, record) in &mut self.hosts {
                record.ask(ip, cx).into_iter().for_each(|frame| cx.order(Order::Inject(frame)));
            }
            let next = self.hosts.values().map(|record| record.ask_at).min();
            self.due_at = next.map(|time| cx.alarm.set(time.max(cx.alarm.now + SEARCH_MS.0)));
        }
    }
}
