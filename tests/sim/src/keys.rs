//! What programs do with Chord's keys: messages and leases.

use std::net::IpAddr;

use vswitch_link::NodeId;
use vswitch_overlay::membership::Routing;
use vswitch_overlay::{KeyNews, Overlay, Text};
use vswitch_relay::INITIAL_TTL;

use crate::Network;

pub(crate) fn leases(overlay: &Overlay) -> Vec<(String, Option<IpAddr>)> {
    let address = |client| overlay.lease(client, 0).and_then(|lease| lease.address);
    overlay.lease_clients().map(|client| (client.to_owned(), address(client))).collect()
}

impl Network {
    /// Has a machine send a message to a key, and returns at once.
    pub fn send_to_key(&mut self, from: usize, key: NodeId, body: &str) {
        let text = Text { name: None, body: body.to_owned() };
        self.with_overlay(from, |overlay, now| _ = overlay.send_to_key(key, Some(text), now));
    }

    /// Has a machine seek an address for a client, and returns at once.
    pub fn seek_lease(&mut self, machine: usize, client: &str) {
        self.with_overlay(machine, |overlay, _| overlay.seek_lease(client).expect("it has room"));
    }

    /// Has a machine give a client's address back.
    pub fn release_lease(&mut self, machine: usize, client: &str) {
        self.with_overlay(machine, |overlay, _| overlay.release_lease(client));
    }

    /// Every address that a member holds, in order. One that two hold is there twice.
    pub fn leased(&self) -> Vec<IpAddr> {
        let all = self.members().into_iter().flat_map(|machine| leases(self.overlay(machine)));
        let mut addresses: Vec<_> = all.filter_map(|(_, address)| address).collect();
        addresses.sort();
        addresses
    }

    /// All that has come of messages and leases so far, with the machine that heard it.
    pub fn key_news(&self) -> &[(usize, KeyNews)] {
        &self.key_news
    }

    /// The machine at which a message from `from` to `key` ends, by the present tables.
    pub fn key_ends_at(&self, from: usize, key: NodeId) -> Option<usize> {
        let mut here = from;
        for _ in 0..INITIAL_TTL {
            let chord =
                self.machines[here].process()?.tables.application(Routing::Chord.application())?;
            match *chord.rib.next_hops(key).first()? {
                next if next == chord.id => return Some(here),
                next => here = self.links.carries_to(chord.lib.pick(next, 0)?.link)?,
            }
        }
        None
    }

    /// The member that should own a key: the first at or after it.
    pub fn owner(&self, key: NodeId) -> Option<usize> {
        self.members().into_iter().min_by_key(|&machine| key.distance_to(self.id(machine)))
    }
}
