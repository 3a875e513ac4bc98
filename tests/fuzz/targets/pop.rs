//! Letters and frames to a PoP, which is node 2 of three. Each line of the input is a letter and its text.
//!
//! | Letter | Event |
//! |---|---|
//! | `1`, `3` | A letter from that node. |
//! | `u`, `l` | A frame in hexadecimal, from the uplink or from the LAN. |
//! | any other | Time passes: a tenth of a second for each byte. |

#![no_main]

use std::net::IpAddr;
use std::sync::Arc;

use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::from_hex;
use vswitch_link::NodeId;
use vswitch_packet::{DropCounts, Frame, Mac, Pool};
use vswitch_tunnelless::{
    Card, Courier, Directory, Family, Letter, Policy, Pop, Route, Selector, Site, Station, Turn,
};

struct Cards([Card; 3]);

impl Directory for Cards {
    fn card(&self, node: NodeId) -> Option<&Card> {
        self.0.get((node.0 as usize).checked_sub(1)?)
    }

    fn pops(&self) -> Vec<NodeId> {
        (1..=3).map(NodeId).collect()
    }

    fn name(&self, node: NodeId) -> String {
        node.to_string()
    }
}

fn card(site: u8) -> Card {
    let addresses =
        [format!("10.0.{site}.2"), format!("fd00:{site}::2")].map(|it| it.parse().unwrap());
    let subnets =
        [format!("10.0.{site}.0/24"), format!("fd00:{site}::/64")].map(|it| it.parse().unwrap());
    Card { addresses: addresses.into(), subnets: subnets.into() }
}

fn pop() -> Pop {
    let gateways = ["10.0.2.1", "fd00:2::1"].map(|it| it.parse::<IpAddr>().unwrap()).into();
    let site =
        Site { card: card(2), mac: Mac([2; 6]), gateways, link_port: 7447, lifetime_ms: 2000 };
    let selector = Selector { subnets: [Family::V4.any(); 2], protocol: None, ports: [None; 2] };
    let policy = Policy { selector, priority: 0, route: Route::Fixed(vec![NodeId(2), NodeId(3)]) };
    let mut pop = Pop::new(NodeId(2), site.clone(), 1);
    pop.configure(site, &[(1, Arc::new(policy))].into(), &[]);
    pop
}

fuzz_target!(|text: &str| {
    let (cards, mut pop, mut courier) = (Cards([1, 2, 3].map(card)), pop(), Courier::default());
    let (pool, drops) = (&mut Pool::default(), &mut DropCounts::default());
    let (mut station, turn) =
        (Station::new(pop.tables().clone()), &mut Turn { now_us: 0, pool, drops });
    for line in text.lines() {
        let (kind, rest) = line.split_at_checked(1).unwrap_or_default();
        let mut frames = vec![Frame::new(&from_hex(rest))];
        let len = frames[0].len();
        match (kind, kind.parse().map(NodeId), serde_json::from_str(rest)) {
            ("1" | "3", Ok(from), Ok(Letter::Part(part))) => {
                drop(courier.hear(from, part, turn.now_us / 1000))
            }
            ("1" | "3", Ok(from), Ok(letter)) => pop.hear(from, letter),
            ("u", ..) => station.arrive(&mut frames, turn),
            ("l", ..) => station.depart(&mut frames, turn),
            _ => turn.now_us += 100_000 * line.len() as u64,
        }
        // Fragments come out together, and all else at the length that it had.
        assert!(
            frames.len() != 1
                || frames[0].len() == len
                || vswitch_packet::Layout::parse(&frames[0]).is_ok()
        );
        station.tend(turn);
        station.notices.drain(..).for_each(|notice| pop.notice(0, notice));
        let outbox = pop.poll(&cards, turn.now_us);
        assert!(
            pop.deadline().is_none_or(|deadline| deadline > turn.now_us / 1000),
            "it would spin"
        );
        station.follow(pop.tables());
        outbox.orders.into_iter().for_each(|(_, order)| station.obey(order, turn));
        (station.to_uplink, station.to_bridge) = Default::default();
    }
});
