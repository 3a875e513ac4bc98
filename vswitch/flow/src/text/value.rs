//! The values of fields, read and written in each field's format.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use vswitch_packet::Mac;

use super::{Fault, ParseError};
use crate::field::{Field, Format, ones};
use crate::{PortNo, Ports};

/// From the lowest bit up.
const TCP_FLAGS: [&str; 12] =
    ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns", "[200]", "[400]", "[800]"];

/// Each name, with the value and the mask that it stands for.
const FRAGMENTS: [(&str, u128, u128); 5] =
    [("no", 0, 3), ("yes", 1, 1), ("first", 1, 3), ("later", 3, 3), ("not_later", 0, 2)];

/// Some bits of a field. `bits` has none outside `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Value {
    pub field: Field,
    pub bits: u128,
    pub mask: u128,
}

impl Value {
    #[inline]
    pub fn whole(field: Field, bits: u128) -> Value {
        Value { field, bits: bits & field.whole(), mask: field.whole() }
    }

    pub fn is_whole(&self) -> bool {
        self.mask == self.field.whole()
    }

    /// Reads `value` or `value/mask` for a field that was called `name`.
    pub(super) fn parse(
        field: Field,
        name: &str,
        text: &str,
        ports: &Ports,
    ) -> Result<Value, ParseError> {
        let (bits, mask) = match field.spec().format {
            _ if text == "*" => (0, 0),
            Format::Port => (port(text, ports)?.0.into(), u128::MAX),
            Format::Fragment => fragment(text)?,
            Format::TcpFlags if !text.starts_with(|first: char| first.is_ascii_digit()) => {
                tcp_flags(text)?
            }
            _ => masked(field, text)
                .ok_or_else(|| Fault::bad_value(name, expected(field)).at(text))?,
        };
        let mask = mask & field.whole();
        if !field.spec().maskable && mask != 0 && mask != field.whole() {
            return Err(Fault::NoMask.at(name));
        }
        Ok(Value { field, bits: bits & mask, mask })
    }
}

/// Reads a number as C does: hexadecimal after `0x`, octal after `0`, else decimal.
pub(super) fn number(text: &str) -> Option<u128> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', _, ..] => (&text[1..], 8),
        _ => (text, 10),
    };
    if digits.starts_with('+') { None } else { u128::from_str_radix(digits, radix).ok() }
}

/// Reads the value of `name`, a number from 0 to `max`.
pub(super) fn bounded<T>(name: &str, text: &str, max: T) -> Result<T, ParseError>
where
    T: TryFrom<u128> + PartialOrd + fmt::Display,
{
    let value = number(text).and_then(|it| T::try_from(it).ok()).filter(|it| *it <= max);
    value.ok_or_else(|| Fault::bad_value(name, format!("a number from 0 to {max}")).at(text))
}

/// Reads a port's number, a reserved port, or a port's name, which may be in quotes.
pub(super) fn port(text: &str, ports: &Ports) -> Result<PortNo, ParseError> {
    let quoted = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    if quoted.is_none() {
        let is_decimal = text.bytes().all(|byte| byte.is_ascii_digit());
        if let Some(number) = if is_decimal { text.parse().ok() } else { number(text) } {
            let expected = || format!("a name, or a number up to {}", PortNo::MAX);
            return PortNo::from_number(number)
                .ok_or_else(|| Fault::bad_value("a port", expected()).at(text));
        }
        if let Some(&(_, port)) = PortNo::RESERVED.iter().find(|it| it.0.eq_ignore_ascii_case(text))
        {
            return Ok(port);
        }
    }
    let name = quoted.unwrap_or(text);
    let port = ports.named(name).map(|port| port.number);
    port.ok_or_else(|| Fault::Unknown("port").at(name).among(port_names(ports)))
}

/// The names of a bridge's ports, and of the reserved ones.
pub(super) fn port_names(ports: &Ports) -> impl Iterator<Item = &str> {
    ports.iter().map(|port| port.name.as_str()).chain(PortNo::RESERVED.map(|(name, _)| name))
}

fn masked(field: Field, text: &str) -> Option<(u128, u128)> {
    let Some((bits, mask)) = text.split_once('/') else {
        return Some((plain(field, text)?, u128::MAX));
    };
    let (format, width) = (field.spec().format, field.spec().width);
    let mask = match mask.parse::<u32>() {
        Ok(len) if matches!(format, Format::Inet4 | Format::Inet6) => {
            u128::MAX.checked_shl(width.checked_sub(len)?).unwrap_or(0)
        }
        _ if mask == "-1" => u128::MAX,
        _ => plain(field, mask)?,
    };
    Some((plain(field, bits)?, mask))
}

fn plain(field: Field, text: &str) -> Option<u128> {
    match field.spec().format {
        Format::Ethernet => text.parse::<Mac>().ok().map(|mac| mac.to_bits().into()),
        Format::Inet4 => text.parse::<Ipv4Addr>().ok().map(|address| address.to_bits().into()),
        Format::Inet6 => text.parse::<Ipv6Addr>().ok().map(Ipv6Addr::to_bits),
        _ => number(text).filter(|&number| number <= ones(field.spec().width)),
    }
}

fn expected(field: Field) -> String {
    match (field.spec().format, ones(field.spec().width)) {
        (Format::Ethernet, _) => "an Ethernet address such as 02:00:00:00:00:01".to_owned(),
        (Format::Inet4, _) => "an IPv4 address such as 192.0.2.1 or 192.0.2.0/24".to_owned(),
        (Format::Inet6, _) => "an IPv6 address such as 2001:db8::1 or 2001:db8::/32".to_owned(),
        (Format::Decimal | Format::Tos, max) => format!("a number from 0 to {max}"),
        (_, max) => format!("a number from 0 to {max:#x}"),
    }
}

fn fragment(text: &str) -> Result<(u128, u128), ParseError> {
    let found = FRAGMENTS.iter().find(|(name, ..)| name.eq_ignore_ascii_case(text));
    found.map(|&(_, bits, mask)| (bits, mask)).ok_or_else(|| {
        Fault::Unknown("kind of fragment").at(text).among(FRAGMENTS.map(|(name, ..)| name))
    })
}

/// Reads `+syn-ack`, which leaves other flags open, or `syn|ack`, which wants them clear.
fn tcp_flags(text: &str) -> Result<(u128, u128), ParseError> {
    let flag = |name: &str| match TCP_FLAGS.iter().position(|it| it.eq_ignore_ascii_case(name)) {
        Some(bit) => Ok(1 << bit),
        None => Err(Fault::Unknown("TCP flag").at(name).among(TCP_FLAGS)),
    };
    let Some(signed) = text.strip_prefix(['+', '-']) else {
        let bits = text.split('|').try_fold(0, |bits, name| flag(name).map(|bit| bits | bit))?;
        return Ok((bits, u128::MAX));
    };
    let (mut bits, mut mask) = (0, 0);
    for (sign, name) in text.matches(['+', '-']).zip(signed.split(['+', '-'])) {
        let bit = flag(name)?;
        if mask & bit != 0 {
            return Err(Fault::Contradiction.at(name));
        }
        mask |= bit;
        bits |= if sign == "+" { bit } else { 0 };
    }
    Ok((bits, mask))
}

impl Value {
    fn write_plain(&self, out: &mut fmt::Formatter<'_>, bits: u128) -> fmt::Result {
        match self.field.spec().format {
            Format::Ethernet => write!(out, "{}", Mac::from_bits(bits as u64)),
            Format::Inet4 => write!(out, "{}", Ipv4Addr::from_bits(bits as u32)),
            Format::Inet6 => write!(out, "{}", Ipv6Addr::from_bits(bits)),
            Format::Port => write!(out, "{}", PortNo(bits as u32)),
            Format::Hex4 => write!(out, "{bits:#06x}"),
            Format::Decimal | Format::Tos if self.is_whole() => write!(out, "{}", bits as u64),
            _ if bits == 0 => out.write_str("0"),
            _ => write!(out, "{bits:#x}"),
        }
    }

    fn write_tcp_flags(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = if self.is_whole() { self.bits } else { self.mask };
        let flags = TCP_FLAGS.iter().enumerate().filter(|(bit, _)| shown >> bit & 1 != 0);
        for (count, (bit, name)) in flags.enumerate() {
            let lead = match (self.is_whole(), count, self.bits >> bit & 1) {
                (true, 0, _) => "",
                (true, ..) => "|",
                (false, _, 0) => "-",
                (false, ..) => "+",
            };
            write!(out, "{lead}{name}")?;
        }
        if shown == 0 { out.write_str("0") } else { Ok(()) }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (format, width) = (self.field.spec().format, self.field.spec().width);
        if format == Format::TcpFlags {
            return self.write_tcp_flags(out);
        }
        if format == Format::Fragment
            && let Some((name, ..)) =
                FRAGMENTS.iter().find(|it| (it.1, it.2) == (self.bits, self.mask))
        {
            return out.write_str(name);
        }
        self.write_plain(out, self.bits)?;
        if self.is_whole() {
            return Ok(());
        }
        let len = self.mask.count_ones();
        if matches!(format, Format::Inet4 | Format::Inet6) && self.mask & ones(width - len) == 0 {
            return write!(out, "/{len}");
        }
        out.write_str("/")?;
        self.write_plain(out, self.mask)
    }
}
