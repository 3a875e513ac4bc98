//! Changing a bridge's rules. Those with a time-out are not stored.

use foldhash::HashSet;
use vswitch_api::flow::{FlowAdd, FlowChanges, FlowDel, FlowReplace};
use vswitch_api::{Error, Kind};
use vswitch_flow::{ParseError, Rule, Selector, parse_rules};
use vswitch_store::Change;

use super::{Draft, check_room};
use crate::config::Bridge;

const MAX_RULES: usize = 4_000_000;

pub fn syntax_error(fault: ParseError) -> Error {
    let mut error = Kind::Invalid.because(&fault);
    error.data.line = fault.line();
    error.data.word = Some(fault.word().to_owned());
    error.data.suggestion = fault.suggestion().map(str::to_owned);
    error
}

/// One bridge's rules, with the record of what happens to them.
struct Rules<'a> {
    bridge: &'a mut Bridge,
    change: &'a mut Change,
    now_ms: u64,
    changes: FlowChanges,
}

impl Rules<'_> {
    fn insert(&mut self, rule: Rule) {
        let id = self.bridge.next_rule;
        self.bridge.next_rule += 1;
        self.changes.added += 1;
        if rule.is_permanent() {
            self.change.put_rule(self.bridge.id, id, &rule);
        }
        if let Some(replaced) = self.bridge.table_mut().insert(rule, id, self.now_ms) {
            self.note_removal(&replaced);
        }
    }

    fn finish(self) -> Result<FlowChanges, Error> {
        let others = self.bridge.flow.table.len().saturating_sub(1);
        check_room("rules in a bridge", others, MAX_RULES).map(|()| self.changes)
    }

    fn remove(&mut self, rule: &Rule) {
        self.bridge.table_mut().remove(rule);
        self.note_removal(rule);
    }

    fn note_removal(&mut self, rule: &Rule) {
        self.changes.removed += 1;
        if rule.is_permanent() {
            self.change.delete_rule(self.bridge.id, rule.id());
        }
    }
}

impl Draft<'_> {
    fn rules(&mut self, bridge: &str) -> Result<Rules<'_>, Error> {
        let (bridge, change) = (self.config.bridge_mut(bridge)?, &mut self.change);
        Ok(Rules { bridge, change, now_ms: self.now_ms, changes: FlowChanges::default() })
    }

    pub(super) fn add_rule(&mut self, request: &FlowAdd) -> Result<FlowChanges, Error> {
        let mut rules = self.rules(&request.bridge)?;
        let rule = Rule::parse(&request.rule, &rules.bridge.flow.ports).map_err(syntax_error)?;
        rules.insert(rule);
        rules.finish()
    }

    pub(super) fn delete_rules(&mut self, request: &FlowDel) -> Result<FlowChanges, Error> {
        let mut rules = self.rules(&request.bridge)?;
        let flow = &rules.bridge.flow;
        let selector = Selector::parse(&request.selector, &flow.ports, request.strict);
        let selected = flow.table.select(&selector.map_err(syntax_error)?);
        selected.iter().for_each(|rule| rules.remove(rule));
        rules.finish()
    }

    pub(super) fn replace_rules(&mut self, request: &FlowReplace) -> Result<FlowChanges, Error> {
        let mut rules = self.rules(&request.bridge)?;
        let (before, mut kept) = (rules.bridge.flow.clone(), HashSet::default());
        for rule in parse_rules(&request.rules, &before.ports) {
            let rule = rule.map_err(syntax_error)?;
            match rules.bridge.flow.table.get(&rule).filter(|held| held.same_as(&rule)) {
                Some(held) => _ = kept.insert(held.id()),
                None => rules.insert(rule),
            }
        }
        for old in before.table.iter().filter(|old| !kept.contains(&old.id())) {
            if rules.bridge.flow.table.get(old).is_some_and(|held| held.id() == old.id()) {
                rules.remove(old);
            }
        }
        rules.finish()
    }
}
