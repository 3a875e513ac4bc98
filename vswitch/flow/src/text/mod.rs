//! Rules as text, in the syntax of `ovs-ofctl`.
//!
//! A file is decoded and cut into lines, a line into terms, and each term is a setting, a match
//! field or an action. What is printed reads back as the same rule.

mod actions;
mod encoding;
mod error;
mod line;
mod matches;
mod terms;
mod unsupported;
mod value;

use std::sync::Arc;

pub(crate) use self::actions::ActionList;
pub use self::encoding::{DecodeError, decode};
use self::error::Fault;
pub use self::error::ParseError;
pub(crate) use self::line::{Line, Purpose};
pub(crate) use self::value::Value;
use crate::action::Action;
use crate::pattern::{Pattern, Shape};
use crate::rule::{DEFAULT_PRIORITY, Settings};
use crate::{Ports, Rule};

/// The most bytes in the text of one rule.
pub const MAX_LINE: usize = 65_536;
/// The most actions in one rule. So many of the longest kind still print within [`MAX_LINE`].
pub const MAX_ACTIONS: usize = 512;

/// Reads a file of rules, one a line. It passes over blank lines, comments from `#` on, and the
/// headings and statistics that `ovs-ofctl dump-flows` prints. Errors have their line's number.
pub fn parse_rules(text: &str, ports: &Ports) -> impl Iterator<Item = Result<Rule, ParseError>> {
    let mut reader = RuleReader::new(ports);
    let lines = text.lines().flat_map(|line| line.split('\r')).zip(1..);
    lines.filter_map(move |(line, number)| {
        let line = terms::without_comment(line.trim_start_matches('\u{feff}')).trim();
        let is_heading =
            line.starts_with("NXST_FLOW reply") || line.starts_with("OFPST_FLOW reply");
        (!line.is_empty() && !is_heading)
            .then(|| reader.read(line).map_err(|error| error.on_line(number)))
    })
}

/// Reads rules, and lets each share the mask and the actions of the one before if they are equal.
pub(crate) struct RuleReader<'a> {
    ports: &'a Ports,
    shape: Option<Shape>,
    actions: Option<Arc<[Action]>>,
}

impl<'a> RuleReader<'a> {
    pub fn new(ports: &'a Ports) -> RuleReader<'a> {
        RuleReader { ports, shape: None, actions: None }
    }

    pub fn read(&mut self, text: &str) -> Result<Rule, ParseError> {
        let line = Line::parse(text, self.ports, Purpose::Rule)?;
        let actions = line.actions.ok_or_else(|| Fault::NoActions.at(text.trim()))?;
        let shared = self.actions.take().filter(|last| **last == *actions);
        let actions = self.actions.insert(shared.unwrap_or_else(|| actions.into())).clone();
        let pattern = Pattern::new(&line.matched, self.shape.as_ref());
        self.shape = Some(pattern.shape.clone());
        let settings = Settings {
            cookie: line.cookie.map_or(0, |(value, _)| value),
            priority: line.priority.unwrap_or(DEFAULT_PRIORITY),
            idle_timeout: line.idle_timeout,
            hard_timeout: line.hard_timeout,
            table: line.table.unwrap_or(0),
            flags: line.flags,
        };
        Ok(Rule::new(pattern, actions, settings))
    }
}
