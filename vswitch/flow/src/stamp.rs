//! All of a plan's patches as one, for Ethernet addresses and for TCP or UDP over IPv4.
//!
//! A stamp gives the bytes that the patches would, one after another. It has no branch for each,
//! and adjusts each checksum once.

use vswitch_packet::checksum::{IPV4_FIELD, TCP_FIELD, UDP_FIELD};
use vswitch_packet::layout::{IPV4_LEN, TAG_AT, ethertype, protocol};
use vswitch_packet::{Checksum, Fragment, Frame, Layout};

use crate::field::Header;
use crate::rewrite::{IPV4_SOURCE, Patch};

/// An IPv4 header, and the ports behind it.
const NETWORK_LEN: usize = IPV4_LEN + 4;

/// New bits for `LEN` bytes.
#[derive(Clone, Copy)]
#[repr(C)]
struct Die<const LEN: usize> {
    mask: [u8; LEN],
    value: [u8; LEN],
}

impl<const LEN: usize> Die<LEN> {
    const BLANK: Self = Die { mask: [0; LEN], value: [0; LEN] };

    /// Fails if the patch reaches past the end.
    fn engrave(&mut self, start: usize, patch: &Patch) -> Option<()> {
        for (at, (value, mask)) in (start + patch.offset()..).zip(patch.bytes()) {
            *self.mask.get_mut(at)? |= mask;
            self.value[at] = self.value[at] & !mask | value;
        }
        Some(())
    }

    /// Changes the four bytes numbered `word`, and returns what that adds to a sum over them. Sums
    /// are in the processor's byte order, which the Internet checksum allows (RFC 1071).
    #[inline(always)]
    fn press(&self, bytes: &mut [u8; LEN], word: usize) -> u64 {
        let read = |bytes: &[u8; LEN]| u32::from_ne_bytes(bytes.as_chunks().0[word]);
        let old = read(bytes);
        let new = old & !read(&self.mask) | read(&self.value);
        bytes.as_chunks_mut().0[word] = new.to_ne_bytes();
        u64::from(!old) + u64::from(new)
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Stamp {
    changes_ipv4: bool,
    /// The ports, or the addresses in the pseudo-header.
    changes_transport: bool,
    ethernet: Die<TAG_AT>,
    network: Die<NETWORK_LEN>,
}

impl Stamp {
    /// The stamp that does the work of `patches`, if one can.
    pub fn of<'a>(patches: impl Iterator<Item = &'a Patch>) -> Option<Stamp> {
        let (ethernet, network) = (Die::BLANK, Die::BLANK);
        let mut stamp = Stamp { changes_ipv4: false, changes_transport: false, ethernet, network };
        for patch in patches {
            match patch.header() {
                Header::Ethernet => stamp.ethernet.engrave(0, patch)?,
                Header::Ipv4 => {
                    stamp.changes_ipv4 = true;
                    stamp.changes_transport |= patch.offset() >= IPV4_SOURCE.into();
                    stamp.network.engrave(0, patch)?;
                }
                Header::Transport => {
                    stamp.changes_transport = true;
                    stamp.network.engrave(IPV4_LEN, patch)?;
                }
                _ => return None,
            }
        }
        Some(stamp)
    }

    /// Its last byte, to prefetch.
    #[inline(always)]
    pub fn tail(&self) -> &u8 {
        &self.network.value[NETWORK_LEN - 1]
    }

    /// Returns false, and changes nothing, if the frame is not of the kind that it fits.
    #[inline(always)]
    pub fn apply(&self, frame: &mut Frame, layout: &Layout) -> bool {
        let is_pending = matches!(frame.offload.checksum, Checksum::Pending { .. });
        let Some((addresses, rest)) = frame.split_first_chunk_mut() else { return false };
        if self.changes_ipv4 | self.changes_transport {
            let fits = layout.ethertype == ethertype::IPV4
                && layout.l4 == layout.l3 + IPV4_LEN
                && matches!(layout.protocol, protocol::TCP | protocol::UDP)
                && layout.fragment != Fragment::Later
                && !(is_pending && self.changes_transport);
            match rest[layout.l3 - TAG_AT..].split_first_chunk_mut() {
                Some((network, rest)) if fits => self.apply_to_ipv4(network, rest, layout.protocol),
                _ => return false,
            }
        }
        (0..TAG_AT / 4).for_each(|word| _ = self.ethernet.press(addresses, word));
        true
    }

    /// `rest` follows the ports.
    #[inline(always)]
    fn apply_to_ipv4(&self, network: &mut [u8; NETWORK_LEN], rest: &mut [u8], protocol: u8) {
        let mut press = |word: usize| self.network.press(network, word);
        let mut in_header = press(0) + press(2);
        if self.changes_transport {
            let (addresses, ports) = (press(3) + press(4), press(5));
            in_header += addresses;
            let is_udp = protocol == protocol::UDP;
            let field = if is_udp { UDP_FIELD } else { TCP_FIELD } - (NETWORK_LEN - IPV4_LEN);
            let field = &mut rest[field..field + 2];
            // To UDP, zero means "no checksum".
            let has_checksum = !is_udp || field != [0, 0];
            if has_checksum && adjust(field, addresses + ports) == 0 && is_udp {
                field.fill(0xff);
            }
        }
        if self.changes_ipv4 {
            adjust(&mut network[IPV4_FIELD..IPV4_FIELD + 2], in_header);
        }
    }
}

/// Follows a change in the summed bytes in a finished checksum, and returns the new one.
#[inline(always)]
fn adjust(field: &mut [u8], change: u64) -> u16 {
    let sum = u64::from(!u16::from_ne_bytes([field[0], field[1]])) + change;
    // A one's-complement sum is a remainder modulo 0xffff, and the checksum is its negation.
    let checksum = ((0xffff << 32) - sum) % 0xffff;
    field.copy_from_slice(&(checksum as u16).to_ne_bytes());
    checksum as u16
}
