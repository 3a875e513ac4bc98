//! Rules and traces.

use std::io;

use vswitch_api::flow::{Exit, LookUp, Passage, RuleReport};

use crate::session::Out;

/// The counters have the names that `ovs-ofctl` gives them, which a rule file may hold.
pub fn rules(out: Out<'_>, all: &[RuleReport], stats: bool) -> io::Result<()> {
    for RuleReport { rule, packets, bytes, age_seconds, .. } in all {
        if stats {
            write!(out, "duration={age_seconds}s, n_packets={packets}, n_bytes={bytes}, ")?;
        }
        writeln!(out, "{rule}")?;
    }
    Ok(())
}

pub fn trace(out: Out<'_>, passages: &[Passage]) -> io::Result<()> {
    for Passage { bridge, flow, steering, steps, outputs, dropped, meaning } in passages {
        writeln!(out, "bridge {bridge}: {flow}")?;
        steering.iter().try_for_each(|note| writeln!(out, "  {}", super::plain(note)))?;
        for LookUp { depth, table, rule, actions } in steps {
            let indent = " ".repeat(2 + 4 * depth);
            match rule {
                Some(rule) => writeln!(out, "{indent}{rule}")?,
                None => writeln!(out, "{indent}table={table}: no rule matches")?,
            }
            actions.iter().try_for_each(|action| writeln!(out, "{indent}  {action}"))?;
        }
        for Exit { port, flow, steering, dropped } in outputs {
            steering.iter().try_for_each(|note| writeln!(out, "  {}", super::plain(note)))?;
            match dropped {
                Some(reason) => writeln!(out, "  dropped at {port}: {reason}")?,
                None => writeln!(out, "  sent to {port}: {flow}")?,
            }
        }
        if let Some(reason) = dropped {
            writeln!(out, "  dropped: {reason}. {}", meaning.as_deref().unwrap_or_default())?;
        }
    }
    Ok(())
}
