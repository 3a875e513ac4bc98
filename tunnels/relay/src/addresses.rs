//! Which node has which IP address, as SRON learns it.
//!
//! An entry saves one flood: that of a question about the address, or of a packet for it whose MAC is
//! not known. Using it spends it, and the host's answer teaches it again. So if the address has moved
//! without a word, the next try is flooded.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, OnceLock};

use foldhash::fast::FixedState;
use vswitch_link::NodeId;
use vswitch_packet::layout::{ethertype, protocol};
use vswitch_packet::{Fragment, Layout, Mac};

const SLOTS: usize = 4096;
const AGEING_MS: u64 = 300_000;
const NEIGHBOUR_SOLICITATION: u8 = 135;

/// An IP address that was heard from another node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// Its VLAN, or 0.
    pub vlan: u16,
    /// The address.
    pub ip: IpAddr,
    /// The MAC that sent from it.
    pub mac: Mac,
    /// The node behind which that is.
    pub node: NodeId,
    /// When.
    pub at_ms: u64,
}

/// One sighting for each hash. A worker that finds a slot in use goes on without it.
#[derive(Default)]
pub(crate) struct Addresses(OnceLock<Box<[Mutex<Option<Sighting>>]>>);

fn ip_at<const N: usize>(frame: &[u8], at: usize) -> Option<IpAddr>
where
    IpAddr: From<[u8; N]>,
{
    let ip = IpAddr::from(*frame.get(at..)?.first_chunk::<N>()?);
    (!ip.is_unspecified() && !ip.is_multicast()).then_some(ip)
}

/// The address that a frame comes from.
pub(crate) fn sender(frame: &[u8], layout: &Layout) -> Option<IpAddr> {
    match layout.ethertype {
        ethertype::ARP => ip_at::<4>(frame, layout.l3 + 14),
        ethertype::IPV4 => ip_at::<4>(frame, layout.l3 + 12),
        ethertype::IPV6 => ip_at::<16>(frame, layout.l3 + 8),
        _ => None,
    }
}

/// The one address that a frame concerns. Announcements, and checks for duplicates, are for everyone.
pub(crate) fn addressee(frame: &[u8], layout: &Layout, destination: Mac) -> Option<IpAddr> {
    let solicits = layout.protocol == protocol::ICMPV6
        && layout.fragment == Fragment::Whole
        && frame.get(layout.l4) == Some(&NEIGHBOUR_SOLICITATION);
    let addressee = match layout.ethertype {
        ethertype::ARP => ip_at::<4>(frame, layout.l3 + 24),
        ethertype::IPV6 if solicits => ip_at::<16>(frame, layout.l4 + 8),
        _ if destination.is_multicast() => None,
        ethertype::IPV4 => ip_at::<4>(frame, layout.l3 + 16),
        ethertype::IPV6 => ip_at::<16>(frame, layout.l3 + 24),
        _ => None,
    }?;
    (sender(frame, layout)? != addressee).then_some(addressee)
}

impl Addresses {
    fn slot(&self, vlan: u16, ip: IpAddr) -> Option<MutexGuard<'_, Option<Sighting>>> {
        let slots = self.0.get_or_init(|| (0..SLOTS).map(|_| Mutex::default()).collect());
        slots[FixedState::default().hash_one((vlan, ip)) as usize % SLOTS].try_lock().ok()
    }

    pub fn learn(&self, sighting: Sighting) {
        if let Some(mut slot) = self.slot(sighting.vlan, sighting.ip) {
            *slot = Some(sighting);
        }
    }

    pub fn spend(&self, vlan: u16, ip: IpAddr, now_ms: u64) -> Option<NodeId> {
        let sighting = self.slot(vlan, ip)?.take_if(|it| (it.vlan, it.ip) == (vlan, ip))?;
        (now_ms < sighting.at_ms + AGEING_MS).then_some(sighting.node)
    }

    pub fn all(&self, now_ms: u64) -> impl Iterator<Item = Sighting> {
        let held = self.0.get().into_iter().flatten().filter_map(|slot| *slot.lock().ok()?);
        held.filter(move |sighting| now_ms < sighting.at_ms + AGEING_MS)
    }
}
