//! The actions of a rule, read and written.

use std::fmt;

use vswitch_packet::layout::ethertype;

use super::terms::{Term, Terms};
use super::value::{self, Value, bounded, number};
use super::{Fault, MAX_ACTIONS, ParseError, unsupported};
use crate::action::Action;
use crate::field::{Field, Home, ones};
use crate::pattern::Match;
use crate::table::LAST_TABLE;
use crate::{PortNo, Ports};

const NAMES: [&str; 11] = [
    "output",
    "drop",
    "set_field",
    "load",
    "push_vlan",
    "pop_vlan",
    "strip_vlan",
    "dec_ttl",
    "resubmit",
    "write_metadata",
    "goto_table",
];

/// The actions that each set one field. Of two for one field, the first is printed.
const MODIFIERS: [(&str, Field); 14] = [
    ("mod_dl_src", Field::EthSrc),
    ("mod_dl_dst", Field::EthDst),
    ("mod_vlan_vid", Field::DlVlan),
    ("set_vlan_vid", Field::DlVlan),
    ("mod_vlan_pcp", Field::VlanPcp),
    ("set_vlan_pcp", Field::VlanPcp),
    ("mod_nw_src", Field::Ip4Src),
    ("mod_nw_dst", Field::Ip4Dst),
    ("mod_nw_tos", Field::IpTos),
    ("mod_nw_ecn", Field::IpEcn),
    ("mod_nw_ttl", Field::IpTtl),
    ("set_nw_ttl", Field::IpTtl),
    ("mod_tp_src", Field::TpSrc),
    ("mod_tp_dst", Field::TpDst),
];

/// Reads actions, and checks them against the rest of their rule.
pub(super) struct ActionReader<'a> {
    pub ports: &'a Ports,
    pub matched: &'a Match,
    pub table: Option<u8>,
}

impl ActionReader<'_> {
    pub fn read(&self, terms: Terms) -> Result<Vec<Action>, ParseError> {
        let (mut actions, mut drops) = (Vec::new(), false);
        for term in terms {
            let term = term?;
            if term.name.eq_ignore_ascii_case("drop") {
                term.bare()?;
                drops = true;
            } else {
                let action = self.action(&term)?;
                check_order(&actions, &action).map_err(|fault| fault.at(term.name))?;
                actions.push(action);
            }
        }
        if drops && !actions.is_empty() {
            return Err(Fault::Misplaced("must be the only action").at("drop"));
        }
        Ok(actions)
    }

    fn action(&self, term: &Term) -> Result<Action, ParseError> {
        let lowered;
        let mut name = term.name;
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            lowered = name.to_ascii_lowercase();
            name = &lowered;
        }
        match name {
            "output" => self.output(term.required()?),
            "set_field" => self.set_field(term),
            "load" => self.load(term),
            "push_vlan" => push_vlan(term),
            "pop_vlan" | "strip_vlan" => term.bare().map(|()| Action::PopVlan),
            "dec_ttl" if term.value.is_empty() => Ok(Action::DecTtl),
            "dec_ttl" => Err(Fault::Unsupported.at(term.text)),
            "resubmit" => self.resubmit(term),
            "write_metadata" => {
                let value = Value::parse(Field::Metadata, name, term.required()?, self.ports)?;
                Ok(Action::WriteMetadata { value: value.bits as u64, mask: value.mask as u64 })
            }
            "goto_table" => self.goto_table(term),
            _ => match MODIFIERS.iter().find(|&&(modifier, _)| modifier == name) {
                Some(&(_, field)) => self.modify(field, term),
                None => self.bare_port(term),
            },
        }
    }

    fn output(&self, text: &str) -> Result<Action, ParseError> {
        match value::port(text, self.ports) {
            Ok(PortNo::CONTROLLER | PortNo::TABLE) => Err(Fault::Unsupported.at(text)),
            Ok(PortNo::ANY) => Err(Fault::Misplaced("is not a port to send to").at(text)),
            Ok(port) => Ok(Action::Output(port)),
            // Output to the port that a field holds, and output with truncation.
            Err(_) if text.contains(['[', '=']) || !Field::named(text).is_empty() => {
                Err(Fault::Unsupported.at(&format!("output:{text}")))
            }
            Err(error) => Err(error),
        }
    }

    fn bare_port(&self, term: &Term) -> Result<Action, ParseError> {
        if unsupported::is_action(term.name) {
            return Err(Fault::Unsupported.at(term.name));
        }
        let looks_like_port = term.text.starts_with(|it: char| it == '"' || it.is_ascii_digit());
        if looks_like_port || value::port(term.text, self.ports).is_ok() {
            return self.output(term.text);
        }
        let names = NAMES.into_iter().chain(MODIFIERS.map(|(name, _)| name));
        let error = Fault::Unknown("action or port").at(term.name);
        Err(error.among(names.chain(value::port_names(self.ports))))
    }

    fn modify(&self, field: Field, term: &Term) -> Result<Action, ParseError> {
        let value = Value::parse(field, term.name, term.required()?, self.ports)?;
        if !value.is_whole() {
            return Err(Fault::NoMask.at(term.name));
        }
        Ok(Action::Modify { field, value: value.bits as u64 })
    }

    fn set_field(&self, term: &Term) -> Result<Action, ParseError> {
        let (text, name) = split_arrow(term)?;
        let value = Value::parse(self.settable(name)?, name, text, self.ports)?;
        setting(value, text)
    }

    /// Reads `load:NUMBER->FIELD[FIRST..LAST]`.
    fn load(&self, term: &Term) -> Result<Action, ParseError> {
        let (text, target) = split_arrow(term)?;
        let (name, range) = target.split_at(target.find('[').unwrap_or(target.len()));
        let field = self.settable(name)?;
        let width = field.spec().width;
        let (first, len) = bit_range(range, width).ok_or_else(|| {
            Fault::bad_value(name, format!("bits within [0..{}]", width - 1)).at(range)
        })?;
        let bits = bounded(target, text, ones(len))?;
        if field == Field::InPort {
            if first != 0 || (len != 16 && len != width) {
                return Err(Fault::NoMask.at(name));
            }
            return setting(Value::parse(field, name, text, self.ports)?, text);
        }
        let mask = ones(len) << first & field.whole();
        setting(Value { field, bits: bits << first & mask, mask }, target)
    }

    /// Of the fields called `name`, the most specific that the match allows.
    fn settable(&self, name: &str) -> Result<Field, ParseError> {
        let fields = Field::named(name);
        let field = fields.iter().rfind(|field| field.spec().needs.met_by(&self.matched.value));
        match (field, fields.first()) {
            (Some(field), _) if field.spec().home == Home::ReadOnly => {
                Err(Fault::ReadOnly.at(name))
            }
            (Some(&field), _) => Ok(field),
            (None, Some(field)) => Err(Fault::Prerequisite(field.spec().needs.text()).at(name)),
            (None, None) if unsupported::is_field(name) => Err(Fault::Unsupported.at(name)),
            (None, None) => {
                let names = Field::ALL.iter().flat_map(|field| field.names());
                Err(Fault::Unknown("field").at(name).among(names))
            }
        }
    }

    /// Reads `resubmit:PORT` or `resubmit([PORT],[TABLE])`.
    fn resubmit(&self, term: &Term) -> Result<Action, ParseError> {
        let mut parts = term.required()?.split(',').map(str::trim);
        let mut next = || parts.next().filter(|part| !part.is_empty());
        let port = next().map(|port| value::port(port, self.ports)).transpose()?;
        let table = next().map(|table| bounded("a table", table, LAST_TABLE)).transpose()?;
        match (port.filter(|&port| port != PortNo::IN_PORT), table) {
            _ if parts.next().is_some() => Err(Fault::Unsupported.at(term.text)),
            (None, None) => Err(Fault::Misplaced("needs a port or a table").at(term.name)),
            (port, table) => Ok(Action::Resubmit { port, table }),
        }
    }

    fn goto_table(&self, term: &Term) -> Result<Action, ParseError> {
        let table = bounded(term.name, term.required()?, LAST_TABLE)?;
        if table <= self.table.unwrap_or(0) {
            let fault = Fault::Misplaced("must lead to a later table; resubmit can go back");
            return Err(fault.at(term.text));
        }
        Ok(Action::GotoTable(table))
    }
}

/// OpenFlow runs a rule's instructions in a fixed order, so the text has to be in that order too.
fn check_order(earlier: &[Action], action: &Action) -> Result<(), Fault> {
    match (earlier.last(), action) {
        _ if earlier.len() == MAX_ACTIONS => Err(Fault::TooManyActions),
        (Some(Action::GotoTable(_)), _) => Err(Fault::Misplaced("cannot follow goto_table")),
        (Some(Action::WriteMetadata { .. }), Action::GotoTable(_)) => Ok(()),
        (Some(Action::WriteMetadata { .. }), _) => {
            Err(Fault::Misplaced("cannot follow write_metadata; only goto_table can"))
        }
        _ => Ok(()),
    }
}

fn push_vlan(term: &Term) -> Result<Action, ParseError> {
    match number(term.required()?).map(u16::try_from) {
        Some(Ok(kind @ (ethertype::VLAN | ethertype::QINQ))) => Ok(Action::PushVlan(kind)),
        _ => Err(Fault::bad_value(term.name, "0x8100 or 0x88a8").at(term.value)),
    }
}

fn split_arrow<'a>(term: &Term<'a>) -> Result<(&'a str, &'a str), ParseError> {
    let parts = term.required()?.rsplit_once("->");
    parts.ok_or_else(|| Fault::bad_value(term.name, "VALUE->FIELD").at(term.value))
}

/// The first bit and the number of bits of `[]`, `[BIT]` or `[FIRST..LAST]`.
fn bit_range(text: &str, width: u32) -> Option<(u32, u32)> {
    if matches!(text, "" | "[]") {
        return Some((0, width));
    }
    let inside = text.strip_prefix('[')?.strip_suffix(']')?;
    let (first, last) = inside.split_once("..").unwrap_or((inside, inside));
    let (first, last): (u32, u32) = (first.parse().ok()?, last.parse().ok()?);
    (first <= last && last < width).then(|| (first, last - first + 1))
}

/// The action that sets `value`, in a form that Open vSwitch takes whatever the rule matches.
fn setting(value: Value, word: &str) -> Result<Action, ParseError> {
    let Value { field, bits, mask } = value;
    let vid = Field::DlVlan.whole();
    Ok(match field {
        _ if mask == 0 => return Err(Fault::Misplaced("sets no bits").at(word)),
        Field::DlVlan | Field::VlanVid if mask & vid == vid => {
            Action::Modify { field: Field::DlVlan, value: (bits & vid) as u64 }
        }
        Field::VlanPcp if value.is_whole() => Action::Modify { field, value: bits as u64 },
        Field::DlVlan | Field::VlanVid | Field::VlanPcp => {
            let shift = field.spec().shift - Field::VlanTci.spec().shift;
            Action::Set { field: Field::VlanTci, value: bits << shift, mask: mask << shift }
        }
        Field::IpTos => Action::Set { field: Field::IpDscp, value: bits >> 2, mask: mask >> 2 },
        _ => Action::Set { field, value: bits, mask },
    })
}

impl fmt::Display for Action {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Action::Output(port) if port > PortNo::MAX => write!(out, "{port}"),
            Action::Output(port) => write!(out, "output:{port}"),
            Action::Set { field, value, mask }
                if field.spec().maskable || mask == field.whole() =>
            {
                write!(out, "set_field:{}->{}", Value { field, bits: value, mask }, field.name())
            }
            // Only `load` can set part of such a field, and its bits are adjacent.
            Action::Set { field, value, mask } => {
                let (first, last) = (mask.trailing_zeros(), mask.ilog2());
                write!(out, "load:{:#x}->{}[{first}..{last}]", value >> first, field.name())
            }
            Action::Modify { field, value } => {
                let name = MODIFIERS.iter().find(|it| it.1 == field).map_or("", |it| it.0);
                write!(out, "{name}:{}", Value::whole(field, value.into()))
            }
            Action::PushVlan(ethertype) => write!(out, "push_vlan:{ethertype:#06x}"),
            Action::PopVlan => out.write_str("pop_vlan"),
            Action::DecTtl => out.write_str("dec_ttl"),
            Action::Resubmit { port: Some(port), table: None } => write!(out, "resubmit:{port}"),
            Action::Resubmit { port, table } => {
                out.write_str("resubmit(")?;
                port.map_or(Ok(()), |port| write!(out, "{port}"))?;
                table.map_or(Ok(()), |table| write!(out, ",{table}"))?;
                out.write_str(")")
            }
            Action::WriteMetadata { value, mask } => {
                let value = Value { field: Field::Metadata, bits: value.into(), mask: mask.into() };
                write!(out, "write_metadata:{value}")
            }
            Action::GotoTable(table) => write!(out, "goto_table:{table}"),
        }
    }
}

/// Prints actions as they follow `actions=`.
pub(crate) struct ActionList<'a>(pub &'a [Action]);

impl fmt::Display for ActionList<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some((first, rest)) = self.0.split_first() else { return out.write_str("drop") };
        first.fmt(out)?;
        rest.iter().try_for_each(|action| write!(out, ",{action}"))
    }
}
