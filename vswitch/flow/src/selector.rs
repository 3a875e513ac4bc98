//! Chooses rules to list or to delete.

use crate::action::Action;
use crate::pattern::Pattern;
use crate::rule::DEFAULT_PRIORITY;
use crate::text::{Line, Purpose};
use crate::{ParseError, PortNo, Ports, Rule};

/// A description of some rules, as `ovs-ofctl dump-flows` and `del-flows` take it.
#[derive(Clone, Debug)]
pub struct Selector {
    pub(crate) table: Option<u8>,
    pub(crate) pattern: Pattern,
    priority: Option<u16>,
    strict: bool,
    /// A value and a mask.
    cookie: Option<(u64, u64)>,
    out_port: Option<PortNo>,
    actions: Option<Vec<Action>>,
}

impl Selector {
    /// Reads a selector.
    ///
    /// A loose one selects the rules whose match is the given one or narrower, and of any priority
    /// unless it names one. A `strict` one selects those with exactly its match and priority. Text
    /// with actions is a whole rule, and selects only that rule.
    pub fn parse(text: &str, ports: &Ports, strict: bool) -> Result<Selector, ParseError> {
        let line = Line::parse(text, ports, Purpose::Selector)?;
        let is_rule = line.actions.is_some();
        Ok(Selector {
            table: line.table.or(is_rule.then_some(0)),
            pattern: Pattern::new(&line.matched, None),
            priority: line.priority,
            strict: strict || is_rule,
            cookie: line.cookie,
            out_port: line.out_port.filter(|&port| port != PortNo::ANY),
            actions: line.actions,
        })
    }

    /// The priority to look up, if at most one rule of each table can be selected.
    pub(crate) fn exact_priority(&self) -> Option<u16> {
        self.strict.then(|| self.priority.unwrap_or(DEFAULT_PRIORITY))
    }

    /// Whether `rule`, which is in a selected table, is selected.
    pub(crate) fn selects(&self, rule: &Rule) -> bool {
        self.priority.is_none_or(|priority| priority == rule.priority())
            && self.cookie.is_none_or(|(value, mask)| (rule.cookie() ^ value) & mask == 0)
            && self.out_port.is_none_or(|port| rule.actions.contains(&Action::Output(port)))
            && self.actions.as_ref().is_none_or(|actions| **actions == *rule.actions)
            && rule.pattern.narrows(&self.pattern)
    }
}
