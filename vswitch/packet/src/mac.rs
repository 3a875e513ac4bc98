//! Ethernet addresses.

use std::fmt;
use std::str::FromStr;

/// An Ethernet address.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

/// Text that is not an Ethernet address.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected six hexadecimal bytes joined by colons, such as 02:00:00:00:00:01")]
pub struct MacSyntaxError;

impl Mac {
    /// The address of every station.
    pub const BROADCAST: Mac = Mac([0xff; 6]);

    /// Makes a locally administered unicast address from random bytes.
    pub fn local(mut bytes: [u8; 6]) -> Mac {
        bytes[0] = bytes[0] & 0xfc | 0x02;
        Mac(bytes)
    }

    /// The destination and the source of a frame, if it is long enough to have them.
    #[inline]
    pub fn of_frame(frame: &[u8]) -> Option<(Mac, Mac)> {
        let (destination, rest) = frame.split_first_chunk()?;
        Some((Mac(*destination), Mac(*rest.first_chunk()?)))
    }

    /// Whether this names a group, which broadcast does too.
    #[inline]
    pub fn is_multicast(self) -> bool {
        self.0[0] & 1 != 0
    }

    /// The address as a 48-bit number.
    #[inline]
    pub fn to_bits(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_be_bytes([0, 0, a, b, c, d, e, f])
    }

    /// The address in the low 48 bits of a number.
    #[inline]
    pub fn from_bits(bits: u64) -> Mac {
        let [_, _, bytes @ ..] = bits.to_be_bytes();
        Mac(bytes)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl FromStr for Mac {
    type Err = MacSyntaxError;

    fn from_str(text: &str) -> Result<Mac, MacSyntaxError> {
        let mut parts = text.split(':');
        let mut bytes = [0; 6];
        for byte in &mut bytes {
            let part = parts.next().ok_or(MacSyntaxError)?;
            if part.len() > 2 || part.starts_with('+') {
                return Err(MacSyntaxError);
            }
            *byte = u8::from_str_radix(part, 16).map_err(|_| MacSyntaxError)?;
        }
        parts.next().map_or(Ok(Mac(bytes)), |_| Err(MacSyntaxError))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_bits_round_trip() {
        let mac: Mac = "2:0:Ab:0c:00:ff".parse().unwrap();
        assert_eq!(mac.to_string(), "02:00:ab:0c:00:ff");
        assert_eq!(mac.to_bits(), 0x0200_ab0c_00ff);
        assert_eq!(Mac::from_bits(mac.to_bits()), mac);
    }

    #[test]
    fn other_text_is_refused() {
        for text in
            ["", "1:2:3:4:5", "1:2:3:4:5:6:7", "1:2:3:4:5:+6", "1:2:3:4:5:006", "g:0:0:0:0:0"]
        {
            assert_eq!(text.parse::<Mac>(), Err(MacSyntaxError), "{text}");
        }
    }
}
