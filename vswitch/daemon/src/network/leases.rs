//! This node's leases. An address is stored before its client hears of it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use vswitch_api::event::Event;
use vswitch_api::keys::{LeaseRelease, LeaseReport, LeaseTake};
use vswitch_api::rpc::success;
use vswitch_api::{Done, Error, Kind};
use vswitch_overlay::{Lease, LeaseError};
use vswitch_store::Change;
use vswitch_workers::NetworkId;

use super::Node;
use super::keys::check_len;
use crate::Daemon;
use crate::config::record_leases;
use crate::edit::within;
use crate::server::Caller;

const MAX_CLIENTS: usize = 1024;
const MAX_CLIENT_NAME: usize = 255;
/// Longer than the overlay seeks an address, so that its reason is the one that is given.
const PATIENCE_MS: u64 = 20_000;
const SAVE_RETRY_MS: u64 = 5000;

struct Taker {
    caller: Caller,
    clients: Vec<String>,
    until: u64,
}

#[derive(Default)]
pub struct Leases {
    takers: Vec<Taker>,
    /// The clients whose rows are out of date, and what is told once they are not.
    unsaved: BTreeSet<String>,
    events: Vec<Event>,
    retry_at: Option<u64>,
}

impl Leases {
    pub fn deadline(&self) -> Option<u64> {
        self.takers.iter().map(|taker| taker.until).chain(self.retry_at).min()
    }

    pub fn callers(&self) -> impl Iterator<Item = Caller> {
        self.takers.iter().map(|taker| taker.caller)
    }
}

fn lease_error(error: LeaseError) -> Error {
    let kind = match error {
        LeaseError::NoPool => Kind::Refused,
        LeaseError::Exhausted | LeaseError::TooMany => Kind::Limit,
        LeaseError::Unanswered => Kind::Unreachable,
    };
    kind.because(error)
}

fn check_clients(clients: &[String]) -> Result<(), Error> {
    within("the number of clients", clients.len(), 1..=MAX_CLIENTS)?;
    clients.iter().try_for_each(|client| match client.is_empty() {
        true => Err(Kind::Invalid.because("a client's name is empty")),
        false => check_len("a client's name", client, MAX_CLIENT_NAME),
    })
}

impl Node {
    fn lease_event(&self, client: String, change: &str, address: IpAddr) -> Event {
        let (network, change) = (self.name().to_owned(), change.to_owned());
        Event::Lease { network, client, change, address: address.to_string() }
    }

    pub(super) fn note_lease(&mut self, client: String, change: &str, address: IpAddr) {
        self.leases.unsaved.insert(client.clone());
        self.leases.events.push(self.lease_event(client, change, address));
    }

    fn lease_report(&self, client: &str, now_ms: u64) -> Option<LeaseReport> {
        let Lease { address, is_confirmed: confirmed } = self.overlay.lease(client, now_ms)?;
        let address = address.map(|address| address.to_string());
        Some(LeaseReport { client: client.to_owned(), address, confirmed })
    }

    /// Each client, with its address.
    pub(super) fn held_leases(&self) -> Vec<(String, Option<IpAddr>)> {
        let address = |client| self.overlay.lease(client, 0).and_then(|lease| lease.address);
        self.overlay.lease_clients().map(|client| (client.to_owned(), address(client))).collect()
    }
}

impl Daemon {
    pub(crate) fn take_leases(&mut self, caller: Caller, request: LeaseTake) -> Result<(), Error> {
        let (LeaseTake { network, clients }, until) = (request, self.clock.ms() + PATIENCE_MS);
        let node = self.nodes.get_mut(&network)?;
        check_clients(&clients)?;
        node.check_chord()?;
        clients.iter().try_for_each(|it| node.overlay.seek_lease(it)).map_err(lease_error)?;
        node.leases.takers.push(Taker { caller, clients, until });
        node.leases.retry_at = None;
        Ok(())
    }

    pub(crate) fn release_leases(&mut self, request: &LeaseRelease) -> Result<Done, Error> {
        let (node, mut change) = (self.nodes.get_mut(&request.network)?, Change::default());
        check_clients(&request.clients)?;
        if let Some(client) = request.clients.iter().find(|it| node.overlay.lease(it, 0).is_none())
        {
            return Err(Error::missing("lease", client, node.overlay.lease_clients()));
        }
        record_leases(node.config.id, request.clients.iter().map(|it| (&**it, None)), &mut change);
        let stored = self.store.commit(change);
        stored.map_err(|fault| Kind::Storage.because(format!("{fault}; nothing has changed")))?;
        for client in &request.clients {
            if let Some(address) = node.overlay.lease(client, 0).and_then(|lease| lease.address) {
                self.server.tell(&node.lease_event(client.clone(), "released", address));
            }
            node.overlay.release_lease(client);
        }
        Ok(Done {})
    }

    pub(crate) fn leases(&self, network: &str) -> Result<Vec<LeaseReport>, Error> {
        let (node, now_ms) = (self.nodes.get(network)?, self.clock.ms());
        Ok(node.overlay.lease_clients().filter_map(|it| node.lease_report(it, now_ms)).collect())
    }

    pub(super) fn deny_lease(&mut self, id: NetworkId, client: &str, error: LeaseError) {
        let takers = &mut self.nodes.at(id).leases.takers;
        for taker in takers.extract_if(.., |taker| taker.clients.iter().any(|it| it == client)) {
            self.server.answer(taker.caller, &Err(lease_error(error)));
        }
    }

    /// Stores all that has been granted, in one commit, and answers those that wait for it.
    pub(super) fn review_leases(&mut self, id: NetworkId) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        let Node { overlay, leases, config, leaving, .. } = node;
        if leaving.is_none() && !leases.unsaved.is_empty() && leases.retry_at <= Some(now_ms) {
            let mut change = Change::default();
            let rows =
                leases.unsaved.iter().map(|client| (&**client, overlay.lease(client, now_ms)));
            record_leases(config.id, rows, &mut change);
            if let Err(fault) = self.store.commit(change) {
                let outcome =
                    Err(Kind::Storage.because(format!("{fault}; ask for the lease again")));
                leases
                    .takers
                    .drain(..)
                    .for_each(|taker| self.server.answer(taker.caller, &outcome));
                leases.retry_at = Some(now_ms + SAVE_RETRY_MS);
            } else {
                (leases.unsaved, leases.retry_at) = Default::default();
                leases.events.drain(..).for_each(|event| self.server.tell(&event));
            }
        }
        let is_ready = |client: &String| {
            let has_address = overlay.lease(client, now_ms).is_some_and(|it| it.address.is_some());
            has_address && !leases.unsaved.contains(client)
        };
        // Addresses are sought in the order of names, so the last is likeliest to be missing.
        let is_served = |taker: &mut Taker| taker.clients.iter().rev().all(is_ready);
        let served: Vec<_> = leases.takers.extract_if(.., is_served).collect();
        for taker in leases.takers.extract_if(.., |taker| taker.until <= now_ms) {
            self.server.answer(taker.caller, &Err(lease_error(LeaseError::Unanswered)));
        }
        for Taker { caller, clients, .. } in served {
            let reports = clients.iter().filter_map(|client| node.lease_report(client, now_ms));
            self.server.answer(caller, &success(reports.collect::<Vec<_>>()));
        }
    }
}
