//! The ONAT entries of the flows that start here.
//!
//! An entry is a lease. A worker asks for it with a flow's first packet, and again when half its time is
//! over. It is granted only once the last PoP has it, and that one keeps it a little longer.
//!
//! ```text
//! taught ──── lifetime ────▶│◀─ margin ─▶│◀─ rest ─▶│ the ID is free
//!          workers use it    the last PoP still has it
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use vswitch_link::NodeId;
use vswitch_packet::Mac;

use super::Context;
use super::labels::REST_MS;
use super::terminus::MARGIN_MS;
use crate::icmp::Complaint;
use crate::letter::Entry;
use crate::station::MAX_FLOWS;
use crate::tables::{Counts, FIRST_PORT, FlowId};
use crate::{Flow, Letter, Order};

/// How long the last PoP has to answer, and how soon a flow that got no entry asks again.
const PATIENCE_MS: u64 = 3000;
const RETRY_MS: u64 = 1000;
const SWEEP_MS: u64 = 2000;
/// The most entries that are being taught, which keeps within what a link may have unsent.
const MAX_UNANSWERED: usize = 32_768;
const MAX_PER_LETTER: usize = 400;

/// Where a policy's flows get their entries.
pub struct Venue {
    pub policy: u64,
    pub table: u64,
    pub last: NodeId,
    pub banks: u32,
    pub counts: Arc<Counts>,
}

struct Record {
    flow: Flow,
    /// That of its host, for ICMP errors.
    mac: Mac,
    granted_until: u64,
    free_at: u64,
}

#[derive(Default)]
struct Table {
    ids: HashMap<Flow, FlowId>,
    records: HashMap<FlowId, Record>,
    /// For the high ports and for the low: how many are in use, and where the search goes on.
    ranges: [(u32, u32); 2],
}

/// An entry that the last PoP has been told, and the workers that wait for it.
struct Lesson {
    policy: u64,
    last: NodeId,
    counts: Arc<Counts>,
    workers: Vec<usize>,
    sent_at: u64,
    until: u64,
}

#[derive(Default)]
pub struct Onat {
    tables: HashMap<u64, Table>,
    total: usize,
    lessons: HashMap<Entry, Lesson>,
    unsent: BTreeMap<NodeId, Vec<(Entry, Flow)>>,
    check_at: u64,
    sweep_at: u64,
}

fn range_of(id: FlowId) -> usize {
    usize::from((id as u16) < FIRST_PORT)
}

impl Table {
    /// A free ID. Low ports are used only when the others are all taken.
    fn free_id(&mut self, banks: u32) -> Option<FlowId> {
        let first = u32::from(FIRST_PORT);
        let spans = [(first, 65_536 - first), (1, first - 1)];
        let (((first, len), (used, cursor)), records) = (
            spans
                .into_iter()
                .zip(&mut self.ranges)
                .find(|(span, range)| range.0 < span.1 * banks)?,
            &self.records,
        );
        *used += 1;
        let ids = std::iter::repeat_with(|| {
            let place = std::mem::replace(cursor, (*cursor + 1) % (len * banks));
            (place / len) << 16 | (first + place % len)
        });
        ids.take((len * banks) as usize).find(|id| !records.contains_key(id))
    }
}

fn grant(
    workers: &[usize],
    (table, flow): (u64, Flow),
    id: Option<FlowId>,
    until: u64,
    cx: &mut Context<'_>,
) {
    cx.out
        .orders
        .extend(workers.iter().map(|&it| (Some(it), Order::Grant { flow, table, id, until })));
}

impl Onat {
    pub fn count(&self, table: u64) -> usize {
        self.tables.get(&table).map_or(0, |table| table.records.len())
    }

    pub fn id_of(&self, table: u64, flow: &Flow) -> Option<FlowId> {
        self.tables.get(&table)?.ids.get(flow).copied()
    }

    fn flow_of(&self, (table, id): Entry) -> Option<&Record> {
        self.tables.get(&table)?.records.get(&id)
    }

    /// Takes up a worker's request, which is always answered.
    pub fn ask(
        &mut self,
        worker: usize,
        key @ (number, flow): (u64, Flow),
        mac: Mac,
        venue: Option<Venue>,
        cx: &mut Context<'_>,
    ) {
        let (now, lifetime_ms) = (cx.alarm.now, cx.site.lifetime_ms);
        let Some(venue) = venue else { return grant(&[worker], key, None, now + RETRY_MS, cx) };
        if self.lessons.len() >= MAX_UNANSWERED {
            venue
                .counts
                .unsteered
                .fetch_add(u64::from(self.id_of(number, &flow).is_none()), Relaxed);
            return grant(&[worker], key, None, now + RETRY_MS, cx);
        }
        let table = self.tables.entry(number).or_default();
        // A flow that returns while its ID rests gets the same one.
        let known = table.ids.get(&flow).copied();
        let Some(id) =
            known.or_else(|| (self.total < MAX_FLOWS).then(|| table.free_id(venue.banks))?)
        else {
            venue.counts.unsteered.fetch_add(1, Relaxed);
            return grant(&[worker], key, None, now + lifetime_ms, cx);
        };
        self.total += usize::from(table.ids.insert(flow, id).is_none());
        let record =
            table.records.entry(id).or_insert(Record { flow, mac, granted_until: 0, free_at: 0 });
        record.mac = mac;
        if record.granted_until > now + lifetime_ms * 3 / 4 {
            return grant(&[worker], key, Some(id), record.granted_until, cx);
        }
        let lesson = self.lessons.entry((number, id)).or_insert_with(|| {
            record.free_at =
                record.free_at.max(now + PATIENCE_MS + lifetime_ms + MARGIN_MS + REST_MS);
            self.unsent.entry(venue.last).or_default().push(((number, id), flow));
            Lesson {
                policy: venue.policy,
                last: venue.last,
                counts: venue.counts,
                workers: Vec::new(),
                sent_at: now,
                until: now + lifetime_ms,
            }
        });
        lesson.workers.push(worker);
    }

    pub fn hear_learned(&mut self, from: NodeId, entries: &[Entry], cx: &mut Context<'_>) {
        for &entry @ (table, id) in entries {
            if self.lessons.get(&entry).is_some_and(|lesson| lesson.last == from)
                && let Some(Lesson { workers, until, .. }) = self.lessons.remove(&entry)
                && let Some(record) =
                    self.tables.get_mut(&table).and_then(|it| it.records.get_mut(&id))
            {
                record.granted_until = until;
                grant(&workers, (table, record.flow), Some(id), until, cx);
            }
        }
    }

    /// Hands a router's ICMP error to the host whose packet it is about.
    pub fn pass_on(&self, entry: Entry, packet: &[u8], cx: &mut Context<'_>) {
        let translated = self.flow_of(entry).and_then(|Record { flow, mac, .. }| {
            let complaint =
                Complaint::parse(packet).filter(|it| it.flow.protocol == flow.protocol)?;
            complaint.translate(*flow, [cx.gateways[flow.family() as usize].mac()?, *mac])
        });
        translated.into_iter().for_each(|frame| cx.order(Order::Inject(frame)));
    }

    /// `is_open` says whether a policy still has a table in force, which may have changed if `is_stirred`.
    pub fn review(
        &mut self,
        is_stirred: bool,
        is_open: impl Fn(u64, u64) -> bool,
        cx: &mut Context<'_>,
    ) {
        let (now, lifetime_ms) = (cx.alarm.now, cx.site.lifetime_ms);
        for (last, all) in std::mem::take(&mut self.unsent) {
            for entries in all.chunks(MAX_PER_LETTER).map(<[_]>::to_vec) {
                cx.send(last, Letter::Teach { entries, lifetime_ms });
            }
        }
        if !self.lessons.is_empty()
            && (cx.is_due(&mut self.check_at, PATIENCE_MS / 10) || is_stirred)
        {
            let is_hopeless = |entry: &Entry, it: &mut Lesson| {
                now >= it.sent_at + PATIENCE_MS || !is_open(it.policy, entry.0)
            };
            for (entry, lesson) in self.lessons.extract_if(is_hopeless).collect::<Vec<_>>() {
                // A last PoP that is there and says nothing has no room, so asking again would stall the flow again.
                let is_refused = is_open(lesson.policy, entry.0);
                lesson.counts.unsteered.fetch_add(is_refused.into(), Relaxed);
                if let Some(record) = self.flow_of(entry) {
                    let until = now + if is_refused { lifetime_ms } else { RETRY_MS };
                    grant(&lesson.workers, (entry.0, record.flow), None, until, cx);
                }
            }
        }
        if !self.tables.is_empty() && cx.is_due(&mut self.sweep_at, SWEEP_MS) {
            self.tables.retain(|_, table| {
                for (id, record) in table.records.extract_if(|_, record| record.free_at <= now) {
                    table.ids.remove(&record.flow);
                    table.ranges[range_of(id)].0 -= 1;
                    self.total -= 1;
                }
                !table.records.is_empty()
            });
        }
    }
}
