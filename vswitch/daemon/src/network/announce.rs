//! Tells the network when an address comes to a host interface, which Linux does not do by itself.
//! Other hosts then use the new MAC at once, and not only when their neighbour entry expires.

use std::collections::BTreeSet;
use std::net::IpAddr;

use vswitch_packet::neighbour::announcement;
use vswitch_workers::{Command, NetworkId};

use crate::Daemon;

/// Announcements can be lost, so each is made three times.
const REPEATS_MS: [u64; 3] = [1000, 300, 0];
const MAX_ADDRESSES: usize = 256;

#[derive(Default)]
pub struct Announcer {
    /// Each with its interface's index.
    addresses: BTreeSet<(u32, IpAddr)>,
    /// The latest first.
    due: Vec<u64>,
}

impl Announcer {
    pub fn follow(&mut self, addresses: BTreeSet<(u32, IpAddr)>, now_ms: u64) {
        if !addresses.is_subset(&self.addresses) {
            self.schedule(now_ms);
        }
        self.addresses = addresses;
    }

    pub fn schedule(&mut self, now_ms: u64) {
        self.due = REPEATS_MS.map(|delay| now_ms + delay).into();
    }

    pub fn deadline(&self) -> Option<u64> {
        self.due.last().copied()
    }
}

impl Daemon {
    pub(super) fn announce(&mut self, id: NetworkId) {
        let (now_ms, node) = (self.clock.ms(), self.nodes.at(id));
        if node.announcer.due.pop_if(|time| *time <= now_ms).is_none()
            || node.overlay.links().next().is_none()
        {
            return;
        }
        for port in self.devices.entrances(node.name()) {
            let Some(interface) = &port.interface else { continue };
            let own =
                node.announcer.addresses.iter().filter(|(index, _)| *index == interface.index);
            for &(_, ip) in own.take(MAX_ADDRESSES) {
                let frame = announcement(interface.mac.unwrap_or_default(), ip);
                self.crew.send(0, Command::Inject(port.config.slot, frame));
            }
        }
    }
}
