//! The IP network under the links: addresses, delay, loss and partitions.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use vswitch_link::NodeId;

pub const PORT: u16 = 7447;
const MAX_LATENESS_MS: u64 = 3000;
const FIRST_ADDRESS: u32 = Ipv4Addr::new(10, 0, 0, 1).to_bits();

/// What happens to packets between any two machines.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conditions {
    /// The least and the greatest one-way delay. Each pair of machines has its own, between these.
    pub delay_ms: (u64, u64),
    /// The share of packets that is lost, below 1. Loss alone never times a link out.
    pub loss: f64,
}

impl Conditions {
    /// The least delay that the clock can show, and no loss.
    pub const LAN: Conditions = Conditions { delay_ms: (1, 1), loss: 0.0 };
    /// Round trips of 10 to 80 ms, and no loss.
    pub const WAN: Conditions = Conditions { delay_ms: (5, 40), loss: 0.0 };
    /// The same delays, with one packet in twenty lost.
    pub const LOSSY: Conditions = Conditions { loss: 0.05, ..Conditions::WAN };
}

/// The way from one machine to another, where that is not as the [`Conditions`] say.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stretch {
    /// Its delay.
    pub delay_ms: u64,
    /// A frame's or a probe's delay is drawn evenly from this share below that to this share above.
    pub jitter: f64,
    /// The share of frames and probes that it loses, beyond what the [`Conditions`] do.
    pub loss: f64,
    /// Nothing passes.
    pub is_dark: bool,
}

impl Stretch {
    /// One with this delay, and no jitter.
    pub fn of(delay_ms: u64) -> Stretch {
        Stretch { delay_ms, ..Stretch::default() }
    }
}

/// A machine, as the network sees it.
pub struct Station {
    pub id: NodeId,
    pub running: bool,
    /// Packets pass only between machines on the same side.
    pub side: usize,
}

pub struct Underlay {
    pub conditions: Conditions,
    pub stations: Vec<Station>,
    pub stretches: BTreeMap<(usize, usize), Stretch>,
    /// The share of frames and probes that come late, and that of frames that come twice.
    pub mischief: f64,
    pub rng: fastrand::Rng,
    /// Fixes the delay of each pair.
    geography: u64,
}

pub fn address_of(machine: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_ADDRESS + machine as u32), PORT).into()
}

impl Underlay {
    pub fn new(conditions: Conditions, mut rng: fastrand::Rng) -> Underlay {
        let (stations, stretches, mischief) = Default::default();
        Underlay { conditions, stations, stretches, mischief, geography: rng.u64(..), rng }
    }

    pub fn machine_at(&self, address: SocketAddr) -> Option<usize> {
        let IpAddr::V4(ip) = address.ip() else { return None };
        let machine = ip.to_bits().checked_sub(FIRST_ADDRESS)? as usize;
        (machine < self.stations.len() && address.port() == PORT).then_some(machine)
    }

    pub fn delay(&self, one: usize, other: usize) -> u64 {
        if let Some(stretch) = self.stretches.get(&(one, other)) {
            return stretch.delay_ms.max(1);
        }
        let pair = (one.min(other) as u64) << 32 | one.max(other) as u64;
        let (least, greatest) = self.conditions.delay_ms;
        fastrand::Rng::with_seed(self.geography ^ pair).u64(least..=greatest).max(1)
    }

    /// Draws the delay of one frame or probe.
    pub fn draw_delay(&mut self, from: usize, to: usize) -> u64 {
        let jitter = self.stretches.get(&(from, to)).map_or(0.0, |stretch| stretch.jitter);
        let factor = if jitter > 0.0 { 1.0 + jitter * (2.0 * self.rng.f64() - 1.0) } else { 1.0 };
        let lateness = if self.makes_mischief() { self.rng.u64(..MAX_LATENESS_MS) } else { 0 };
        ((self.delay(from, to) as f64 * factor).round() as u64).max(1) + lateness
    }

    pub fn makes_mischief(&mut self) -> bool {
        self.mischief > 0.0 && self.rng.f64() < self.mischief
    }

    /// Whether a packet from `from` would find a running machine at `to`.
    pub fn reaches(&self, from: usize, to: usize) -> bool {
        self.stations[to].running
            && self.stations[from].side == self.stations[to].side
            && self.stretches.get(&(from, to)).is_none_or(|stretch| !stretch.is_dark)
    }

    /// Draws the fate of one frame or probe.
    pub fn loses_between(&mut self, from: usize, to: usize) -> bool {
        let loss = self.stretches.get(&(from, to)).map_or(0.0, |stretch| stretch.loss);
        self.loses() || loss > 0.0 && self.rng.f64() < loss
    }

    /// Draws the fate of one packet.
    pub fn loses(&mut self) -> bool {
        self.rng.f64() < self.conditions.loss
    }
}
