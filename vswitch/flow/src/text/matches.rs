//! The match of a rule, read and written.

use std::fmt;

use vswitch_packet::layout::{ethertype, protocol};

use super::terms::Term;
use super::value::{Value, number};
use super::{Fault, ParseError};
use crate::Ports;
use crate::field::Field;
use crate::key::{Key, TAG_PRESENT};
use crate::pattern::Match;

/// Words that stand for an EtherType, or for that and an IP protocol. Of two that mean the same,
/// the first is printed.
const SHORTHANDS: [(&str, u16, Option<u8>); 15] = [
    ("tcp", ethertype::IPV4, Some(protocol::TCP)),
    ("udp", ethertype::IPV4, Some(protocol::UDP)),
    ("sctp", ethertype::IPV4, Some(protocol::SCTP)),
    ("icmp", ethertype::IPV4, Some(protocol::ICMP)),
    ("tcp6", ethertype::IPV6, Some(protocol::TCP)),
    ("udp6", ethertype::IPV6, Some(protocol::UDP)),
    ("sctp6", ethertype::IPV6, Some(protocol::SCTP)),
    ("icmp6", ethertype::IPV6, Some(protocol::ICMPV6)),
    ("ip", ethertype::IPV4, None),
    ("ipv4", ethertype::IPV4, None),
    ("ip4", ethertype::IPV4, None),
    ("ipv6", ethertype::IPV6, None),
    ("ip6", ethertype::IPV6, None),
    ("arp", ethertype::ARP, None),
    ("rarp", ethertype::RARP, None),
];

const PRESENT: u128 = TAG_PRESENT as u128;
/// The bits of `vlan_tci` that hold the VLAN ID and say whether there is a tag.
const VID: u128 = 0x1fff;
/// The bits of `vlan_tci` that hold the priority.
const PCP: u128 = 0xe000;

/// Every word that a match may use.
pub(super) fn names<'a>() -> impl Iterator<Item = &'a str> {
    let fields = Field::ALL.iter().flat_map(|field| field.names());
    SHORTHANDS.iter().map(|&(name, ..)| name).chain(fields).map(|name| -> &'a str { name })
}

/// Gathers the terms of a match, in any order.
pub(super) struct MatchReader<'a> {
    ports: &'a Ports,
    matched: Match,
    /// Terms that came before the protocol that gives them their meaning.
    waiting: Vec<Term<'a>>,
}

impl<'a> MatchReader<'a> {
    pub fn new(ports: &'a Ports) -> MatchReader<'a> {
        MatchReader { ports, matched: Match::default(), waiting: Vec::new() }
    }

    /// Takes a term, or returns false if it is not part of a match.
    pub fn take(&mut self, term: Term<'a>) -> Result<bool, ParseError> {
        let fields = Field::named(term.name);
        if let Some(&field) = fields.iter().find(|it| it.spec().needs.met_by(&self.matched.value)) {
            let value = self.value(field, &term)?;
            self.require(value, &term)?;
        } else if !fields.is_empty() {
            self.waiting.push(term);
        } else if let Some(&(_, ethertype, protocol)) =
            SHORTHANDS.iter().find(|it| it.0 == term.name)
        {
            term.bare()?;
            self.require(Value::whole(Field::EthType, ethertype.into()), &term)?;
            if let Some(protocol) = protocol {
                self.require(Value::whole(Field::IpProto, protocol.into()), &term)?;
            }
        } else {
            // Every frame here is an Ethernet frame.
            return Ok(term.text == "eth");
        }
        Ok(true)
    }

    fn value(&self, field: Field, term: &Term) -> Result<Value, ParseError> {
        let text = term.required()?;
        let tci = |bits, mask| Value { field: Field::VlanTci, bits, mask };
        if field == Field::DlVlan && number(text) == Some(0xffff) {
            return Ok(tci(0, VID));
        }
        let value = Value::parse(field, term.name, text, self.ports)?;
        Ok(match field {
            _ if value.mask == 0 => value,
            Field::DlVlan => tci(value.bits | PRESENT, VID),
            Field::VlanVid if value.is_whole() && value.bits != 0 => tci(value.bits | PRESENT, VID),
            Field::VlanPcp => tci(value.bits << PCP.trailing_zeros() | PRESENT, PCP | PRESENT),
            _ => value,
        })
    }

    fn require(&mut self, value: Value, term: &Term) -> Result<(), ParseError> {
        let agrees = self.matched.require(value.field, value.bits, value.mask);
        if agrees { Ok(()) } else { Err(Fault::Contradiction.at(term.text)) }
    }

    pub fn finish(mut self) -> Result<Match, ParseError> {
        while let Some(&first) = self.waiting.first() {
            let waiting = std::mem::take(&mut self.waiting);
            waiting.iter().try_for_each(|&term| self.take(term).map(drop))?;
            if self.waiting.len() == waiting.len() {
                let needs = Field::named(first.name)[0].spec().needs;
                return Err(Fault::Prerequisite(needs.text()).at(first.name));
            }
        }
        // The many masks that mean "no tag" are made one, so that they are the same rule.
        let Match { value, mask } = &mut self.matched;
        if mask.get(Field::VlanTci) & PRESENT != 0 && value.get(Field::VlanTci) == 0 {
            mask.put(Field::VlanTci, VID);
        }
        Ok(self.matched)
    }
}

impl Match {
    /// The shorthand for the protocol. Takes the fields that it stands for out of `unsaid`.
    fn shorthand(&self, unsaid: &mut Key) -> Option<&'static str> {
        let [ethertype, protocol] = [Field::EthType, Field::IpProto].map(|it| self.value.get(it));
        let &(name, _, protocol) = SHORTHANDS.iter().find(|(_, its_type, its_protocol)| {
            ethertype == (*its_type).into() && its_protocol.is_none_or(|it| protocol == it.into())
        })?;
        unsaid.put(Field::EthType, 0_u8);
        if protocol.is_some() {
            unsaid.put(Field::IpProto, 0_u8);
        }
        Some(name)
    }

    /// Whether `dl_vlan` and `dl_vlan_pcp` can say all that is asked of the tag.
    fn has_plain_tag(&self) -> bool {
        self.value.get(Field::VlanTci) & PRESENT != 0
            && [VID, VID | PCP, PCP | PRESENT].contains(&self.mask.get(Field::VlanTci))
    }
}

/// Each bit is printed by the first field in the table that holds it and fits the protocol.
impl fmt::Display for Match {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut unsaid = self.mask.clone();
        let shorthand = self.shorthand(&mut unsaid);
        out.write_str(shorthand.unwrap_or(""))?;
        let mut comma = if shorthand.is_some() { "," } else { "" };
        let has_plain_tag = self.has_plain_tag();
        if has_plain_tag {
            unsaid.set(Field::VlanTci, 0, PRESENT);
        }
        for &field in Field::ALL {
            let mask = unsaid.get(field) & field.whole();
            let fits = || match field {
                Field::DlVlan | Field::VlanPcp => has_plain_tag,
                _ => field.spec().needs.met_by(&self.value),
            };
            if mask != 0 && fits() {
                let value = Value { field, bits: self.value.get(field) & mask, mask };
                write!(out, "{comma}{}={value}", field.match_name())?;
                unsaid.set(field, 0, mask);
                comma = ",";
            }
        }
        Ok(())
    }
}
