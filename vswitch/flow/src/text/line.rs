//! One line of text: a rule, a selector, or a flow to trace.

use super::actions::ActionReader;
use super::matches::{self, MatchReader};
use super::terms::{Term, Terms};
use super::value::{self, Value, bounded};
use super::{Fault, MAX_LINE, ParseError, unsupported};
use crate::action::Action;
use crate::field::Field;
use crate::pattern::Match;
use crate::rule::FLAGS;
use crate::table::LAST_TABLE;
use crate::{PortNo, Ports};

const SETTINGS: [&str; 7] =
    ["actions", "priority", "table", "cookie", "idle_timeout", "hard_timeout", "out_port"];

/// What `ovs-ofctl dump-flows` says of a rule's past, which has no bearing on a new one.
const HISTORY: [&str; 8] = [
    "duration",
    "n_packets",
    "n_bytes",
    "idle_age",
    "hard_age",
    "n_offload_packets",
    "n_offload_bytes",
    "reset_counts",
];

/// What a line is read as, which decides the terms that it may have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Rule,
    Selector,
    Probe,
}

/// All that a line says.
#[derive(Default)]
pub(crate) struct Line {
    pub table: Option<u8>,
    pub priority: Option<u16>,
    /// A value and a mask.
    pub cookie: Option<(u64, u64)>,
    pub idle_timeout: u16,
    pub hard_timeout: u16,
    pub flags: u8,
    pub out_port: Option<PortNo>,
    pub matched: Match,
    pub actions: Option<Vec<Action>>,
}

impl Line {
    pub fn parse(text: &str, ports: &Ports, purpose: Purpose) -> Result<Line, ParseError> {
        if text.len() > MAX_LINE {
            return Err(Fault::LineTooLong.at(text));
        }
        let (mut line, mut matched) = (Line::default(), MatchReader::new(ports));
        let mut terms = Terms::new(text);
        let has_actions = loop {
            if purpose != Purpose::Probe && terms.enter_actions() {
                break true;
            }
            let Some(term) = terms.next().transpose()? else { break false };
            if !matched.take(term)? && !line.take_setting(term, ports, purpose)? {
                return Err(unknown(term.name));
            }
        };
        line.matched = matched.finish()?;
        if has_actions {
            let reader = ActionReader { ports, matched: &line.matched, table: line.table };
            line.actions = Some(reader.read(terms)?);
        } else if purpose == Purpose::Selector {
            line.check_selector()?;
        }
        Ok(line)
    }

    /// Takes a term that is not part of the match, or returns false if it is unknown.
    fn take_setting(
        &mut self,
        term: Term,
        ports: &Ports,
        purpose: Purpose,
    ) -> Result<bool, ParseError> {
        let (name, is_selector) = (term.name, purpose == Purpose::Selector);
        let number = || bounded(name, term.required()?, u16::MAX);
        match name {
            _ if purpose == Purpose::Probe && SETTINGS.contains(&name) => {
                return Err(Fault::Misplaced("belongs in a rule, and not in a frame").at(name));
            }
            "priority" => set_once(&mut self.priority, number()?, &term)?,
            "table" if is_selector && term.value == "255" => {}
            "table" => {
                set_once(&mut self.table, bounded(name, term.required()?, LAST_TABLE)?, &term)?
            }
            "cookie" => {
                let cookie = Value::parse(Field::Metadata, name, term.required()?, ports)?;
                if !is_selector && !cookie.is_whole() {
                    return Err(Fault::NoMask.at(name));
                }
                set_once(&mut self.cookie, (cookie.bits as u64, cookie.mask as u64), &term)?;
            }
            "idle_timeout" => self.idle_timeout = number()?,
            "hard_timeout" => self.hard_timeout = number()?,
            "out_port" if is_selector => {
                set_once(&mut self.out_port, value::port(term.required()?, ports)?, &term)?;
            }
            "out_port" => return Err(Fault::Misplaced("only selects existing rules").at(name)),
            "actions" => return Err(Fault::Misplaced("must be followed by `=`").at(name)),
            _ => match FLAGS.iter().position(|&flag| flag == name) {
                Some(bit) => term.bare().map(|()| self.flags |= 1 << bit)?,
                None => return Ok(HISTORY.contains(&name)),
            },
        }
        Ok(true)
    }

    /// To pass over these would select more rules than were meant.
    fn check_selector(&self) -> Result<(), ParseError> {
        let name = match (self.idle_timeout, self.hard_timeout, self.flags) {
            (0, 0, 0) => return Ok(()),
            (0, 0, flags) => FLAGS[flags.trailing_zeros() as usize],
            (0, ..) => "hard_timeout",
            _ => "idle_timeout",
        };
        Err(Fault::Misplaced("cannot select rules").at(name))
    }
}

fn set_once<T: PartialEq>(slot: &mut Option<T>, value: T, term: &Term) -> Result<(), ParseError> {
    if slot.as_ref().is_some_and(|earlier| *earlier != value) {
        return Err(Fault::Contradiction.at(term.text));
    }
    *slot = Some(value);
    Ok(())
}

fn unknown(name: &str) -> ParseError {
    if unsupported::is_field(name) {
        return Fault::Unsupported.at(name);
    }
    Fault::Unknown("field")
        .at(name)
        .among(SETTINGS.into_iter().chain(matches::names()).chain(FLAGS))
}
