//! A pool is cut into blocks of 64 addresses. The owner of a block's key is its keeper.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use vswitch_link::NodeId;

use crate::membership::addresses::{address, bits, hosts};

pub const SLOTS: u8 = 64;

/// A block, by its first address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Block(IpAddr);

/// Whether `pool` leases this address.
pub fn is_leased(pool: IpNet, ip: IpAddr) -> bool {
    pool.contains(&ip) && hosts(pool).contains(&bits(ip))
}

impl Block {
    /// An address's block, and its slot in that.
    pub fn of(ip: IpAddr) -> (Block, u8) {
        let slot = bits(ip) % u128::from(SLOTS);
        (Block(address(ip, bits(ip) - slot)), slot as u8)
    }

    /// The blocks of a pool.
    pub fn all(pool: IpNet) -> impl Iterator<Item = Block> {
        let firsts = (bits(pool.network())..=bits(pool.broadcast())).step_by(SLOTS.into());
        firsts.map(move |first| Block::of(address(pool.addr(), first)).0)
    }

    pub fn is_in(self, pool: IpNet) -> bool {
        let is_aligned = Block::of(self.0).0 == self;
        is_aligned && (pool.contains(&self.0) || Block::of(pool.addr()).0 == self)
    }

    pub fn address(self, slot: u8) -> IpAddr {
        address(self.0, bits(self.0) | u128::from(slot % SLOTS))
    }

    pub fn key(self) -> NodeId {
        super::key_of(&bits(self.0).to_be_bytes())
    }
}
