//! The ONAT entries of the flows that end here.

use std::collections::BTreeMap;

use foldhash::HashMap;
use vswitch_link::NodeId;

use super::Context;
use super::neighbours::Neighbours;
use crate::letter::Entry;
use crate::station::{MAX_FLOWS, Restoration};
use crate::tables::Neighbour;
use crate::{Flow, Letter, Order};

/// How much longer an entry is kept than its first PoP uses it, for the packets that are on their way.
pub const MARGIN_MS: u64 = 5000;
const MAX_LIFETIME_MS: u64 = 86_400_000;
/// How long a first packet is held while its host is looked for.
const SEARCH_MS: u64 = 1000;
const SWEEP_MS: u64 = 5000;
const MAX_PER_LETTER: usize = 2000;

#[derive(Default)]
pub struct Terminus {
    /// By the workers' number for the table.
    entries: HashMap<Entry, Restoration>,
    /// The entries that their first PoP is yet to be told of, each with its host and its latest time.
    unconfirmed: Vec<(NodeId, Entry, Neighbour, u64)>,
    sweep_at: u64,
}

impl Terminus {
    /// Takes the entries of the tables that `number_of` knows, for flows from the teacher's LAN to this one.
    pub fn learn(
        &mut self,
        from: NodeId,
        (entries, lifetime_ms): (Vec<(Entry, Flow)>, u64),
        number_of: impl Fn(u64) -> Option<u64>,
        neighbours: &mut Neighbours,
        cx: &mut Context<'_>,
    ) {
        let (now, site, members) = (cx.alarm.now, cx.site.clone(), cx.members);
        let until = now + lifetime_ms.min(MAX_LIFETIME_MS) + MARGIN_MS;
        for (entry @ (table, id), flow) in entries {
            let [source, destination] = flow.addresses.map(Into::into);
            let is_proper = members.card(from).is_some_and(|it| it.serves(source))
                && site.card.serves(destination);
            if let Some(table) = number_of(table).filter(|_| is_proper)
                && (self.entries.len() < MAX_FLOWS || self.entries.contains_key(&(table, id)))
                && self.unconfirmed.len() < MAX_FLOWS
                && let Some(host) = neighbours.host(destination, now)
            {
                self.unconfirmed.push((from, entry, host.clone(), now + SEARCH_MS));
                let restoration = Restoration { flow, host, until };
                cx.out.orders.push((None, Order::Learn((table, id), restoration.clone())));
                self.entries.insert((table, id), restoration);
            }
        }
    }

    pub fn get(&self, entry: Entry, now_ms: u64) -> Option<&Restoration> {
        self.entries.get(&entry).filter(|restoration| now_ms < restoration.until)
    }

    pub fn review(&mut self, cx: &mut Context<'_>) {
        let mut learned = BTreeMap::<_, Vec<_>>::new();
        let is_ready = |(.., host, until): &mut (_, _, Neighbour, u64)| {
            host.mac().is_some() || cx.alarm.reached(*until)
        };
        for (first, entry, ..) in self.unconfirmed.extract_if(.., is_ready) {
            learned.entry(first).or_default().push(entry);
        }
        for (first, all) in learned {
            all.chunks(MAX_PER_LETTER)
                .for_each(|it| cx.send(first, Letter::Learned { entries: it.to_vec() }));
        }
        if !self.entries.is_empty() && cx.is_due(&mut self.sweep_at, SWEEP_MS) {
            self.entries.retain(|_, restoration| cx.alarm.now < restoration.until);
            self.entries.shrink_to(4 * self.entries.len());
        }
    }
}
