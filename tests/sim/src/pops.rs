//! How members become PoPs, and come to know of each other.

use std::net::Ipv4Addr;

use vswitch_overlay::Tuning;
use vswitch_tunnelless::{Card, Directory};

use crate::{Conditions, Network};

pub(crate) fn card_of(machine: usize) -> Card {
    let first = Ipv4Addr::new(100, 64, 0, 0).to_bits() + 256 * machine as u32;
    let subnet = format!("{}/24", Ipv4Addr::from_bits(first)).parse().expect("it is a subnet");
    Card { addresses: vec![Ipv4Addr::from_bits(first + 254).into()], subnets: vec![subnet] }
}

impl Network {
    /// A network of so many members, of which the first `pops` are PoPs.
    pub fn with_pops(seed: u64, members: usize, pops: usize) -> Network {
        Network::start(
            seed,
            Conditions::WAN,
            &vec![Tuning::default(); members],
            Default::default(),
            pops,
        )
    }

    /// Makes a member a PoP as `pop add` does, but for the disk. No time passes.
    pub fn add_pop(&mut self, machine: usize) {
        let card = card_of(machine);
        assert!(self.overlay(machine).roster().rival_pop(self.id(machine), &card).is_none());
        self.machines[machine].pop = Some(card);
        self.configure(machine);
        self.run_for(0);
    }

    /// Whether every member knows that this one is a PoP.
    pub fn is_known_pop(&self, machine: usize) -> bool {
        let knows = |member| {
            self.overlay(member).roster().card(self.id(machine)) == Some(&card_of(machine))
        };
        self.members().into_iter().all(knows)
    }
}
