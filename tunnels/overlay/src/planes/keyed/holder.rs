//! The leases that this node holds for its clients: takes them, renews them and gives them back.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::blocks::{Block, SLOTS, is_leased};
use super::letter::{Answer, Claim, Question};
use super::post::Post;
use super::{Context, KeyNews};

/// The most leases that one node holds in one network.
pub const MAX_LEASES: usize = 65_536;
const RENEW_MS: u64 = 2000;
/// A lease counts as confirmed for so long after its keeper's last word.
const CONFIRMED_MS: u64 = 5 * RENEW_MS;
/// A search outlasts a new keeper's wait for renewals.
const SEARCH_MS: u64 = 15_000;
/// How soon a block is asked again that could not say.
const PAUSE_MS: u64 = 500;
/// How many addresses are asked for at once. One block has no more.
const MAX_ASKED: usize = SLOTS as usize;

/// Why a client has no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says what it is")]
pub enum LeaseError {
    #[error("the network has no pool; an admin gives it one with `vswitch net set --pool`")]
    NoPool,
    #[error("every address of the pool is leased")]
    Exhausted,
    #[error("no keeper of the pool gave an address in time; the network may be changing")]
    Unanswered,
    #[error("this node holds {MAX_LEASES} leases, which is the limit")]
    TooMany,
}

/// One client's lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    /// Its address, unless a new one is being sought.
    pub address: Option<IpAddr>,
    /// Whether the address's keeper has lately agreed.
    pub is_confirmed: bool,
}

/// What this node holds of one block.
#[derive(Default)]
struct Share {
    /// Each slot's client, with the number of the question that took it.
    clients: BTreeMap<u8, (String, u64)>,
    confirmed_at: Option<u64>,
}

#[derive(Default)]
struct Search {
    since: Option<u64>,
    /// The number of the question that is open.
    asked: Option<u64>,
}

/// What a block last answered, when that was not an address.
#[derive(Clone, Copy)]
struct Rebuff {
    is_full: bool,
    at: u64,
}

#[derive(Default)]
pub struct Holder {
    addresses: BTreeMap<String, Option<IpAddr>>,
    shares: BTreeMap<Block, Share>,
    /// Each share, by when it is next renewed.
    renewals: BTreeSet<(u64, Block)>,
    /// Shares that have changed, and are told at once.
    changed: BTreeSet<Block>,
    searches: BTreeMap<String, Search>,
    rebuffs: BTreeMap<Block, Rebuff>,
    /// The block that is asked until it is full.
    favourite: Option<Block>,
    pool: Option<IpNet>,
}

impl Holder {
    pub fn get(&self, client: &str, now_ms: u64) -> Option<Lease> {
        let address = *self.addresses.get(client)?;
        let confirmed_at = address.and_then(|ip| self.shares.get(&Block::of(ip).0)?.confirmed_at);
        Some(Lease {
            address,
            is_confirmed: confirmed_at.is_some_and(|it| now_ms < it + CONFIRMED_MS),
        })
    }

    pub fn clients(&self) -> impl Iterator<Item = &str> {
        self.addresses.keys().map(String::as_str)
    }

    /// Puts back a lease that was stored.
    pub fn restore(&mut self, client: String, address: Option<IpAddr>) {
        self.addresses.insert(client.clone(), None);
        if !address.is_some_and(|ip| self.hold(&client, ip, 0, 0)) {
            self.searches.insert(client, Search::default());
        }
    }

    /// Seeks an address for a client that has none.
    pub fn seek(&mut self, client: &str) -> Result<(), LeaseError> {
        if !self.addresses.contains_key(client) {
            if self.addresses.len() + self.searches.len() >= MAX_LEASES {
                return Err(LeaseError::TooMany);
            }
            self.searches.entry(client.to_owned()).or_default();
        }
        Ok(())
    }

    pub fn release(&mut self, client: &str) {
        self.searches.remove(client);
        if let Some((block, slot)) = self.addresses.remove(client).flatten().map(Block::of) {
            self.shares.entry(block).or_default().clients.remove(&slot);
            self.rebuffs.remove(&block);
            self.changed.insert(block);
        }
    }

    /// Fails if another client here has the address.
    fn hold(&mut self, client: &str, ip: IpAddr, number: u64, renew_at: u64) -> bool {
        let (block, slot) = Block::of(ip);
        let share = self.shares.entry(block).or_insert_with(|| {
            self.renewals.insert((renew_at, block));
            Share::default()
        });
        let is_free = !share.clients.contains_key(&slot);
        if is_free {
            share.clients.insert(slot, (client.to_owned(), number));
            self.addresses.insert(client.to_owned(), Some(ip));
        }
        is_free
    }

    fn lose(&mut self, client: String, address: IpAddr, cx: &mut Context<'_>) {
        self.release(&client);
        self.restore(client.clone(), None);
        cx.orders.news.push(KeyNews::Lost { client, address });
    }

    pub(super) fn hear_grant(
        &mut self,
        number: u64,
        block: Block,
        answer: Option<Answer>,
        cx: &mut Context<'_>,
    ) {
        let Some((client, search)) = self.searches.iter_mut().find(|it| it.1.asked == Some(number))
        else {
            // The client has gone. An empty claim gives back whatever was granted.
            self.changed.insert(block);
            return;
        };
        let (client, now) = (client.clone(), cx.alarm.now);
        search.asked = None;
        let granted = match answer {
            Some(Answer::Granted { slot }) => Some(block.address(slot)),
            _ => None,
        };
        let granted = granted.filter(|&ip| self.pool.is_some_and(|pool| is_leased(pool, ip)));
        match granted.filter(|&ip| self.hold(&client, ip, number, now + cx.rng.u64(1..=RENEW_MS))) {
            Some(address) => {
                self.shares.entry(block).and_modify(|share| _ = share.confirmed_at.insert(now));
                self.searches.remove(&client);
                self.rebuffs.remove(&block);
                cx.orders.news.push(KeyNews::Granted { client, address });
            }
            None => {
                _ = self
                    .rebuffs
                    .insert(block, Rebuff { is_full: answer == Some(Answer::Full {}), at: now })
            }
        }
    }

    pub(super) fn hear_renewal(
        &mut self,
        (number, claim): (u64, Claim),
        answer: Option<Answer>,
        cx: &mut Context<'_>,
    ) {
        let (Some(Answer::Held { clashes }), Some(share)) =
            (answer, self.shares.get_mut(&claim.block))
        else {
            return;
        };
        share.confirmed_at = Some(cx.alarm.now);
        let clashing =
            share.clients.iter().filter(|(slot, it)| clashes >> **slot & 1 == 1 && it.1 < number);
        let lost: Vec<_> =
            clashing.map(|(&slot, it)| (it.0.clone(), claim.block.address(slot))).collect();
        lost.into_iter().for_each(|(client, address)| self.lose(client, address, cx));
    }

    /// Without a pool, leases are kept as they are, and not renewed.
    pub(super) fn review(&mut self, pool: Option<IpNet>, post: &mut Post, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.pool, pool) != pool
            && let Some(pool) = pool
        {
            (self.rebuffs, self.favourite) = Default::default();
            let held =
                self.addresses.iter().filter_map(|(client, ip)| Some((client.clone(), (*ip)?)));
            let outside: Vec<_> = held.filter(|(_, ip)| !is_leased(pool, *ip)).collect();
            outside.into_iter().for_each(|(client, address)| self.lose(client, address, cx));
        }
        if pool.is_some() {
            self.renew(post, cx);
        }
        let mut searches = std::mem::take(&mut self.searches);
        let mut room = MAX_ASKED - searches.values().filter(|it| it.asked.is_some()).count();
        searches.retain(|client, search| match self.go_on(search, &mut room, post, cx) {
            Ok(()) => true,
            // A client that has lost its address waits for another for as long as it takes.
            Err(_) if self.addresses.contains_key(client) => {
                search.since = pool.map(|_| cx.alarm.set(cx.alarm.now + RENEW_MS));
                true
            }
            Err(error) => {
                cx.orders.news.push(KeyNews::Denied { client: client.clone(), error });
                false
            }
        });
        self.searches = searches;
    }

    fn renew(&mut self, post: &mut Post, cx: &mut Context<'_>) {
        let (mut due, now) = (std::mem::take(&mut self.changed), cx.alarm.now);
        while let Some(&(time, block)) = self.renewals.first()
            && cx.alarm.reached(time)
        {
            self.renewals.pop_first();
            if self.shares.get(&block).is_some_and(|share| !share.clients.is_empty()) {
                // Shares that were restored together drift apart.
                self.renewals.insert((now + RENEW_MS - cx.rng.u64(..RENEW_MS / 4), block));
            } else {
                self.shares.remove(&block);
            }
            due.insert(block);
        }
        let settled = post.settled(|question| matches!(question, Question::Take { .. }));
        for block in due {
            let slots = self.shares.get(&block).into_iter().flat_map(|share| share.clients.keys());
            let claim = Claim { block, held: slots.fold(0, |all, slot| all | 1 << slot), settled };
            post.ask(block.key(), Question::Hold(claim), String::new(), now);
        }
    }

    fn go_on(
        &mut self,
        search: &mut Search,
        room: &mut usize,
        post: &mut Post,
        cx: &mut Context<'_>,
    ) -> Result<(), LeaseError> {
        let (pool, now) = (self.pool.ok_or(LeaseError::NoPool)?, cx.alarm.now);
        let since = *search.since.get_or_insert(now);
        if search.asked.is_some() || *room == 0 || !cx.alarm.reached(since) {
            return Ok(());
        }
        if cx.alarm.reached(since + SEARCH_MS) {
            return Err(LeaseError::Unanswered);
        }
        if self.favourite.is_none_or(|block| self.rebuffs.contains_key(&block)) {
            // A block that was full before this search began may have room again.
            let is_full = |it: &Rebuff| it.is_full && it.at >= since;
            let (untried, tried): (Vec<_>, Vec<_>) =
                Block::all(pool).partition(|block| !self.rebuffs.contains_key(block));
            if untried.is_empty() && self.rebuffs.values().all(is_full) {
                return Err(LeaseError::Exhausted);
            }
            let is_rested = |block: &Block| {
                let rebuff = &self.rebuffs[block];
                !is_full(rebuff) && (rebuff.is_full || cx.alarm.reached(rebuff.at + PAUSE_MS))
            };
            let open = if untried.is_empty() {
                tried.into_iter().filter(is_rested).collect()
            } else {
                untried
            };
            self.favourite = cx.rng.choice(open);
        }
        let ask =
            |block: Block| post.ask(block.key(), Question::Take { block }, String::new(), now);
        search.asked = self.favourite.map(ask);
        *room -= usize::from(search.asked.is_some());
        Ok(())
    }
}
