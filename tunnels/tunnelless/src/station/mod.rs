//! One worker's part of a PoP. It sits between the uplink and the bridge.
//!
//! ```text
//!            ┌─ arrive: bounce, restore, answer ─▶┐
//! uplink ────┤                                    ├──── the bridge and its rules
//!            └◀─ depart: hold, rewrite ───────────┘
//! ```
//!
//! Rules therefore see the original packets, at both ends. A station keeps its own copy of the ONAT
//! entries, so it takes no lock.

mod arrive;
mod depart;
mod fragments;
mod shards;

use std::net::IpAddr;
use std::sync::Arc;

use vswitch_packet::layout::ETHERNET_LEN;
use vswitch_packet::neighbour::{Message, Query};
use vswitch_packet::{DropCounts, DropReason, Frame, Layout, Mac, Pool};

use self::depart::Slot;
pub(crate) use self::fragments::FragmentIds;
use self::fragments::Fragments;
use self::shards::Shards;
use crate::letter::Entry;
use crate::tables::{FlowId, Neighbour};
use crate::{Flow, Tables};

/// The most ONAT entries that start at one PoP, and the most that end there.
pub(crate) const MAX_FLOWS: usize = 1 << 20;
/// How often a share of the expired entries is swept out.
const SWEEP_MS: u64 = 250;
/// How many notices of each kind that strangers can cause are passed on between two sweeps.
const ALLOWANCES: [u32; 3] = [500, 250, 5000];

/// Something that the control thread should know.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Notice {
    /// A flow of this policy, from the host with this MAC, needs its entry made or renewed.
    Ask { flow: Flow, policy: u64, table: u64, mac: Mac },
    /// A neighbour has spoken, on the uplink or on the LAN.
    Neighbour { ip: IpAddr, mac: Mac, by_uplink: bool },
    /// An ICMP error has come, which is this IP packet.
    Complaint(Vec<u8>),
    /// A probe has come, in this form, after so many bytes of others.
    Probe { flow: Flow, trail: u64, sequence: u64, at_us: u64, bytes: u64 },
}

/// An ONAT entry at the last PoP.
#[derive(Clone, Debug)]
pub struct Restoration {
    pub flow: Flow,
    pub host: Neighbour,
    pub until: u64,
}

/// Something for a station to do.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum Order {
    /// Until then the flow has this ID in the table, or without one goes by the ordinary route.
    Grant { flow: Flow, table: u64, id: Option<FlowId>, until: u64 },
    /// Restore the packets that carry this entry.
    Learn(Entry, Restoration),
    /// Send so many copies out by the uplink.
    Emit(Frame, usize),
    /// Hand this to the bridge, as if it had come by the uplink.
    Inject(Frame),
}

/// What a worker lends for one call.
pub struct Turn<'a> {
    /// Its clock, which the control thread shares.
    pub now_us: u64,
    /// Its buffers.
    pub pool: &'a mut Pool,
    /// Its drop counters.
    pub drops: &'a mut DropCounts,
}

impl Turn<'_> {
    fn now_ms(&self) -> u64 {
        self.now_us / 1000
    }

    fn discard(&mut self, frame: Frame, reason: DropReason) {
        self.drops.add(reason, 1);
        self.pool.give(frame);
    }
}

/// One worker's state for one PoP.
pub struct Station {
    tables: Arc<Tables>,
    departing: Shards<Flow, Slot>,
    arriving: Shards<Entry, Restoration>,
    /// The buffer memory of the frames that wait for an entry.
    held: usize,
    /// Those from the LAN, and those from the uplink.
    fragments: [Fragments; 2],
    sweep_at: u64,
    allowances: [u32; 3],
    spare: Vec<Frame>,
    /// What is to be sent by the uplink. [`Station::depart`] takes it along.
    pub to_uplink: Vec<Frame>,
    /// What is to go to the bridge, as if it had come by the uplink.
    pub to_bridge: Vec<Frame>,
    /// What the control thread has yet to be told.
    pub notices: Vec<Notice>,
}

/// The layout of a frame that is sound and has no VLAN tag. A PoP lets all others pass.
#[inline(always)]
pub(crate) fn untagged(frame: &[u8]) -> Option<Layout> {
    Layout::parse(frame).ok().filter(|layout| layout.l3 == ETHERNET_LEN)
}

impl Station {
    /// A station with no entries.
    pub fn new(tables: Arc<Tables>) -> Station {
        let (departing, arriving, fragments) = Default::default();
        let (spare, to_uplink, to_bridge, notices) = Default::default();
        let (held, sweep_at, allowances) = (0, 0, ALLOWANCES);
        Station {
            tables,
            departing,
            arriving,
            held,
            fragments,
            sweep_at,
            allowances,
            spare,
            to_uplink,
            to_bridge,
            notices,
        }
    }

    /// Takes up new tables. Those of a PoP that was made anew leave nothing of the old.
    pub fn follow(&mut self, tables: &Arc<Tables>) {
        match tables.run == self.tables.run {
            true => self.tables = tables.clone(),
            false => *self = Station::new(tables.clone()),
        }
    }

    /// Carries out an order.
    pub fn obey(&mut self, order: Order, turn: &mut Turn<'_>) {
        match order {
            Order::Grant { flow, table, id, until } => {
                self.take_grant(flow, table, (id, until), turn)
            }
            Order::Learn(entry, restoration) => self.arriving.insert(entry, restoration),
            Order::Emit(frame, copies) => {
                self.to_uplink.extend((0..copies).map(|_| turn.pool.copy(&frame)));
            }
            Order::Inject(frame) => self.to_bridge.push(frame),
        }
    }

    /// When [`Station::tend`] next has something to do, in milliseconds.
    pub fn deadline(&self) -> Option<u64> {
        let is_empty = self.departing.len() + self.arriving.len() == 0;
        (!is_empty || self.fragments.iter().any(Fragments::is_waiting)).then_some(self.sweep_at)
    }

    /// Lets go of what has expired. Call it in every turn, before any frame.
    #[inline]
    pub fn tend(&mut self, turn: &mut Turn<'_>) {
        let now_ms = turn.now_ms();
        if now_ms < self.sweep_at {
            return;
        }
        (self.sweep_at, self.allowances) = (now_ms + SWEEP_MS, ALLOWANCES);
        self.departing.sweep(|slot| slot.is_alive(now_ms));
        self.arriving.sweep(|restoration| now_ms < restoration.until);
        // The rest of a packet may have left by another way, so its pieces are not lost here.
        self.to_uplink.extend(self.fragments[0].give_up(now_ms));
        for frame in self.fragments[1].give_up(now_ms) {
            turn.discard(frame, DropReason::SteerFragment);
        }
    }

    fn tell(&mut self, notice: Notice) {
        let kind = match notice {
            Notice::Ask { .. } => return self.notices.push(notice),
            Notice::Neighbour { .. } => 0,
            Notice::Complaint(_) => 1,
            Notice::Probe { .. } => 2,
        };
        if let Some(left) = self.allowances[kind].checked_sub(1) {
            self.allowances[kind] = left;
            self.notices.push(notice);
        }
    }

    /// Learns from ARP and neighbour discovery, and answers what is asked of this PoP.
    fn overhear(&mut self, frame: &[u8], layout: &Layout, by_uplink: bool) {
        let Some(Message { mac, sender, query }) = Message::parse(frame, layout) else { return };
        let site = &self.tables.site;
        if let Some(target) = query.filter(|it| site.card.addresses.contains(it) && *it != sender) {
            let answer = Query { mac, sender, target }.answer(site.mac);
            if by_uplink { &mut self.to_uplink } else { &mut self.to_bridge }.push(answer);
        }
        if if by_uplink { site.gateways.contains(&sender) } else { site.card.serves(sender) } {
            self.tell(Notice::Neighbour { ip: sender, mac, by_uplink });
        }
    }
}
