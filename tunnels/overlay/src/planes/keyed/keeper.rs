//! Keeps the blocks whose keys this node owns: grants their addresses, and finds clashes.
//!
//! It stores nothing. Holders say what they hold every few seconds, so a new keeper soon knows it.

use std::collections::BTreeMap;

use ipnet::IpNet;
use vswitch_link::NodeId;

use super::Context;
use super::blocks::{Block, SLOTS, is_leased};
use super::letter::{Answer, Claim};
use super::tenure::Tenure;

/// For so long after a holder's claim, one with a lower number is a late copy. Later than that, the
/// holder has started anew with its clock set back.
const LATE_MS: u64 = 10_000;

struct Entry {
    holder: NodeId,
    /// The number of the question that took it, if this keeper answered that.
    number: u64,
    heard_at: u64,
}

#[derive(Default)]
struct Ledger {
    entries: BTreeMap<u8, Entry>,
    /// Each holder's last claim, and when it came.
    claims: BTreeMap<NodeId, (u64, u64)>,
}

#[derive(Default)]
pub struct Keeper {
    pub tenure: Tenure,
    ledgers: BTreeMap<Block, Ledger>,
}

impl Keeper {
    pub fn review(&mut self, pool: Option<IpNet>, cx: &mut Context<'_>) {
        if pool.is_none() {
            *self = Keeper::default();
        } else if self.tenure.review(cx) {
            // What it knew would be out of date if the keys came back.
            self.ledgers.retain(|block, _| self.tenure.covers(block.key(), cx.id));
        }
    }

    /// A block's ledger, rid of the leases whose holders have gone, if this node keeps it.
    fn ledger(&mut self, block: Block, cx: &Context<'_>) -> Option<(&mut Ledger, IpNet)> {
        let is_kept = |pool: &IpNet| block.is_in(*pool) && self.tenure.covers(block.key(), cx.id);
        let (pool, now) = (cx.charter.pool.filter(is_kept)?, cx.alarm.now);
        let ledger = self.ledgers.entry(block).or_default();
        ledger.entries.retain(|_, entry| {
            let has_gone = cx.roster.get(entry.holder).is_some_and(|it| !it.is_active());
            !has_gone && now < entry.heard_at + 1000 * cx.charter.lease_seconds
        });
        ledger.claims.retain(|_, (_, then)| now < *then + LATE_MS);
        Some((ledger, pool))
    }

    pub fn grant(
        &mut self,
        block: Block,
        (holder, number): (NodeId, u64),
        cx: &Context<'_>,
    ) -> Answer {
        let is_sure = self.tenure.is_sure_of(block.key(), cx);
        let Some((ledger, pool)) = self.ledger(block, cx).filter(|_| is_sure) else {
            return Answer::NotNow {};
        };
        let is_free =
            |slot: &u8| !ledger.entries.contains_key(slot) && is_leased(pool, block.address(*slot));
        let Some(slot) = (0..SLOTS).find(is_free) else { return Answer::Full {} };
        ledger.entries.insert(slot, Entry { holder, number, heard_at: cx.alarm.now });
        Answer::Granted { slot }
    }

    /// Of two that claim one address, the one that this keeper knew first keeps it.
    pub fn renew(
        &mut self,
        claim: Claim,
        (holder, number): (NodeId, u64),
        cx: &Context<'_>,
    ) -> Answer {
        let is_late = |it: &Ledger| it.claims.get(&holder).is_some_and(|last| number < last.0);
        let Some((ledger, _)) = self.ledger(claim.block, cx).filter(|it| !is_late(it.0)) else {
            return Answer::NotNow {};
        };
        ledger.claims.insert(holder, (number, cx.alarm.now));
        let mut clashes = 0;
        for slot in 0..SLOTS {
            match (ledger.entries.get(&slot), claim.held >> slot & 1 == 1) {
                (Some(entry), true) if entry.holder != holder => clashes |= 1 << slot,
                (entry, true) => {
                    let number = entry.map_or(0, |entry| entry.number);
                    ledger.entries.insert(slot, Entry { holder, number, heard_at: cx.alarm.now });
                }
                (Some(entry), false) if entry.holder == holder && entry.number < claim.settled => {
                    ledger.entries.remove(&slot);
                }
                _ => {}
            }
        }
        Answer::Held { clashes }
    }
}
