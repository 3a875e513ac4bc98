//! What each part of a PoP works with, and what it can ask for.

use std::sync::Arc;

use vswitch_link::{Alarm, NodeId};

use super::{Figures, State};
use crate::tables::Neighbour;
use crate::{Card, Directory, Letter, Order, Site, Way};

/// Something that an operator may want to know.
#[derive(Clone, Debug, PartialEq)]
#[expect(missing_docs, reason = "each variant's line covers its fields")]
pub enum News {
    /// A policy's state or its path has changed.
    Policy { number: u64, state: State, pops: Vec<NodeId> },
    /// A measurement has ended.
    Measured { number: u64, way: Way, outcome: Result<Figures, String> },
}

/// What a PoP has decided. Carry out the orders before sending the letters, which may vouch for them.
#[derive(Debug, Default)]
pub struct Outbox {
    /// For the station of one worker, or else for all.
    pub orders: Vec<(Option<usize>, Order)>,
    /// For other members.
    pub letters: Vec<(NodeId, Letter)>,
    /// For the operator.
    pub news: Vec<News>,
}

/// A PoP's surroundings, for the length of one poll.
pub struct Context<'a> {
    pub id: NodeId,
    pub run: u64,
    pub site: Arc<Site>,
    pub gateways: [Neighbour; 2],
    pub members: &'a dyn Directory,
    pub now_us: u64,
    /// In milliseconds.
    pub alarm: Alarm<u64>,
    pub rng: fastrand::Rng,
    pub serial: u64,
    pub out: Outbox,
}

impl Context<'_> {
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// For IPv4 and IPv6, whether the router's MAC address is known.
    pub fn routed(&self) -> [bool; 2] {
        self.gateways.each_ref().map(|gateway| gateway.mac().is_some())
    }

    pub fn send(&mut self, to: NodeId, letter: Letter) {
        self.out.letters.push((to, letter));
    }

    /// Gives an order that any one worker can carry out. It is always the same, which keeps their order.
    pub fn order(&mut self, order: Order) {
        self.out.orders.push((Some(0), order));
    }

    /// Whether `time` has come, in which case it is moved on by `period_ms`.
    pub fn is_due(&mut self, time: &mut u64, period_ms: u64) -> bool {
        let is_due = self.alarm.reached(*time);
        if is_due {
            *time = self.alarm.set(self.alarm.now + period_ms);
        }
        is_due
    }
}

/// This PoP knows its own card before the roster does.
impl Directory for Context<'_> {
    fn card(&self, node: NodeId) -> Option<&Card> {
        if node == self.id { Some(&self.site.card) } else { self.members.card(node) }
    }

    fn pops(&self) -> Vec<NodeId> {
        self.members.pops()
    }

    fn name(&self, node: NodeId) -> String {
        self.members.name(node)
    }
}
