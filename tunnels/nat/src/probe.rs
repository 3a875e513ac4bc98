//! Probes, which show that a path works.
//!
//! Each is sealed with a key of its link and direction, has a number that is used once, and repeats
//! the number last heard on its path. One that repeats a recent number of the receiver's has thus
//! shown that packets pass both ways. `docs/wire-format.md` has the bytes.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use vswitch_link::identity::Secret;

/// The first byte, and the version. Neither QUIC nor STUN starts with it (RFC 9443).
const FIRST_BYTE: u8 = 8;
const MARK_AT: usize = 2;
const TAG_AT: usize = 6;
const NUMBER_AT: usize = 14;
const HEADER_LEN: usize = 22;
const BODY_LEN: usize = 27;
const SEAL_LEN: usize = 16;
/// The size that QUIC needs a path to take.
const FULL_LEN: usize = 1200;

const ASKS: u8 = 1;
const ANSWERS: u8 = 2;
const IN_USE: u8 = 4;
const RELAYED: u8 = 8;
/// The bits above the flags hold [`Probe::merged`].
const MERGED_SHIFT: u8 = 4;

/// Tells one network's probes from another's.
pub type Mark = [u8; 4];
/// Tells one link's probes from another's.
pub type Tag = [u8; 8];

/// Whether a datagram is a probe, of whatever network.
#[inline]
pub fn is_probe(datagram: &[u8]) -> bool {
    datagram.first() == Some(&FIRST_BYTE)
}

/// Whether a datagram is a probe of the network with this mark.
#[inline]
pub fn is_probe_of(datagram: &[u8], mark: Mark) -> bool {
    is_probe(datagram) && datagram.get(MARK_AT..TAG_AT) == Some(&mark)
}

pub fn tag_of(datagram: &[u8]) -> Option<Tag> {
    datagram.get(TAG_AT..)?.first_chunk().copied()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Probe {
    pub number: u64,
    /// The number last heard on this path, or zero.
    pub echo: u64,
    /// The sender wants an answer.
    pub asks: bool,
    /// It was sent at once, so it times the round trip.
    pub answers: bool,
    /// How many more questions than one it answers. Up to 15 can be told.
    pub merged: u8,
    /// The sender's traffic takes this path.
    pub in_use: bool,
    /// The sender's end of the path is a relay.
    pub relayed: bool,
    /// It is padded to the size that QUIC needs.
    pub full: bool,
    /// The address to which it was sent.
    pub addressee: Option<SocketAddr>,
}

/// Seals one end's probes, and opens those of the other.
pub struct Seal {
    pub tag: Tag,
    mark: Mark,
    ours: LessSafeKey,
    theirs: LessSafeKey,
    sent: u64,
    /// The highest number heard, and a bit for it and for each of those before.
    highest: u64,
    heard: u128,
}

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Seal {
    pub fn new(secret: &Secret, mark: Mark, is_caller: bool) -> Seal {
        let key = |of_caller: bool| {
            let key = secret.derive(if of_caller { b"caller" } else { b"callee" });
            LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &key.0).expect("it has 32 bytes"))
        };
        let tag = secret.derive(b"tag").0.as_chunks().0[0];
        Seal {
            tag,
            mark,
            ours: key(is_caller),
            theirs: key(!is_caller),
            sent: 0,
            highest: 0,
            heard: 1,
        }
    }

    /// The number that the next probe will have.
    pub fn next_number(&self) -> u64 {
        self.sent + 1
    }

    /// Gives a probe the next number, and seals it for the far end's `worker`.
    pub fn seal(&mut self, probe: Probe, worker: u8) -> Vec<u8> {
        self.sent += 1;
        let header =
            [&[FIRST_BYTE, worker][..], &self.mark, &self.tag, &self.sent.to_be_bytes()].concat();
        let flags = [
            (probe.asks, ASKS),
            (probe.answers, ANSWERS),
            (probe.in_use, IN_USE),
            (probe.relayed, RELAYED),
        ];
        let flags: u8 = flags.into_iter().map(|(is_set, bit)| u8::from(is_set) * bit).sum();
        let flags = flags | probe.merged.min(u8::MAX >> MERGED_SHIFT) << MERGED_SHIFT;
        let (ip, port) = match probe.addressee {
            Some(SocketAddr::V4(it)) => (it.ip().to_ipv6_mapped(), it.port()),
            Some(SocketAddr::V6(it)) => (*it.ip(), it.port()),
            None => (Ipv6Addr::UNSPECIFIED, 0),
        };
        let mut body =
            [&[flags][..], &probe.echo.to_be_bytes(), &ip.octets(), &port.to_be_bytes()].concat();
        if probe.full {
            body.resize(FULL_LEN - HEADER_LEN - SEAL_LEN, 0);
        }
        let sealed =
            self.ours.seal_in_place_append_tag(nonce(self.sent), Aad::from(&header), &mut body);
        sealed.expect("a probe is far shorter than the cipher's limit");
        [header, body].concat()
    }

    /// Opens a probe, unless it is forged, has been seen, or is too old to tell.
    pub fn open(&mut self, datagram: &[u8]) -> Option<Probe> {
        let (header, body) = datagram.split_first_chunk::<HEADER_LEN>()?;
        let number = u64::from_be_bytes(*header[NUMBER_AT..].first_chunk()?);
        let shift = |by: u64| u32::try_from(by).unwrap_or(u32::MAX);
        let bit = 1u128.checked_shl(shift(self.highest.saturating_sub(number)))?;
        if number <= self.highest && self.heard & bit != 0 || datagram.len() > FULL_LEN {
            return None;
        }
        let mut body = body.to_vec();
        let body = self.theirs.open_in_place(nonce(number), Aad::from(header), &mut body).ok()?;
        let (&[flags], rest) = body.first_chunk::<BODY_LEN>()?.split_first_chunk()?;
        let (echo, rest) = rest.split_first_chunk()?;
        let (ip, port) = rest.split_first_chunk::<16>()?;
        let (ip, port) =
            (IpAddr::from(*ip).to_canonical(), u16::from_be_bytes(*port.first_chunk()?));

        let advance = shift(number.saturating_sub(self.highest));
        self.heard = self.heard.checked_shl(advance).unwrap_or(0) | bit;
        self.highest = self.highest.max(number);
        Some(Probe {
            number,
            echo: u64::from_be_bytes(*echo),
            asks: flags & ASKS != 0,
            answers: flags & ANSWERS != 0,
            merged: flags >> MERGED_SHIFT,
            in_use: flags & IN_USE != 0,
            relayed: flags & RELAYED != 0,
            full: datagram.len() == FULL_LEN,
            addressee: Some(SocketAddr::new(ip, port)).filter(crate::situation::is_host),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ends() -> [Seal; 2] {
        [true, false].map(|is_caller| Seal::new(&Secret([3; 32]), *b"mark", is_caller))
    }

    #[test]
    fn a_probe_reads_back_and_names_its_worker_and_network() {
        let [mut caller, mut callee] = ends();
        let addressee = Some(([192, 0, 2, 1], 7447).into());
        for (number, full, len) in [(1, false, 65), (2, true, 1200)] {
            let probe = Probe {
                number,
                echo: 9,
                asks: true,
                relayed: true,
                merged: 15,
                full,
                addressee,
                ..Probe::default()
            };
            let bytes = caller.seal(probe, 5);
            assert_eq!((bytes.len(), &bytes[..6]), (len, &b"\x08\x05mark"[..]));
            assert!(is_probe_of(&bytes, *b"mark") && !is_probe_of(&bytes, *b"mork"));
            assert_eq!((tag_of(&bytes), callee.open(&bytes)), (Some(callee.tag), Some(probe)));
        }
    }

    #[test]
    fn one_that_is_altered_cut_short_or_sent_back_does_not_open() {
        let [mut caller, mut callee] = ends();
        let bytes = caller.seal(Probe::default(), 0);
        for at in 0..bytes.len() {
            let mut altered = bytes.clone();
            altered[at] ^= 1;
            assert_eq!((callee.open(&altered), callee.open(&bytes[..at])), (None, None));
        }
        assert_eq!(caller.open(&bytes), None);
        assert!(callee.open(&bytes).is_some());
    }

    #[test]
    fn each_opens_once_in_any_order_unless_it_is_too_old() {
        let [mut caller, mut callee] = ends();
        let all: Vec<_> = (0..300).map(|_| caller.seal(Probe::default(), 0)).collect();
        let opened =
            [5, 3, 5, 3, 4, 299, 299, 172, 171, 6].map(|at| callee.open(&all[at]).is_some());
        assert_eq!(opened, [true, true, false, false, true, true, false, true, false, false]);
    }
}
