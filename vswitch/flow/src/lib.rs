//! Fields, rules and their text form, the classifier, the pipeline and the flow cache.
//!
//! The control thread parses [`Rule`]s, puts them in a clone of a [`FlowTable`], and publishes that
//! in a [`Bridge`]. Each worker forwards through it with a [`Datapath`] of its own. A batch
//! takes each step as a whole:
//!
//! 1. `key` reads each frame's fields into a few words, which `columns` holds.
//! 2. `cache` looks those up. On a miss, `pipeline` walks the tables, asking each one's
//!    `classifier`, and yields a plan and the key bits that the plan depends on.
//! 3. `plan` carries the plan out on the frame, with `rewrite` or a `stamp` to change its headers.
//!
//! [`trace`] takes the same steps without the cache or stamps, and reports them.

#![forbid(unsafe_code)]

mod action;
mod cache;
mod classifier;
mod columns;
mod datapath;
mod field;
mod key;
mod pattern;
mod pipeline;
mod plan;
mod port;
mod probe;
mod rewrite;
mod rule;
mod selector;
mod stamp;
mod table;
#[cfg(test)]
mod tests;
pub mod text;
mod trace;

pub use datapath::{Bridge, CacheStats, Datapath, Sink};
pub use pipeline::{MAX_DEPTH, MAX_OUTPUTS, MAX_STEPS};
pub use port::{PortInfo, PortNo, Ports};
pub use probe::Probe;
pub use rule::{Expiry, Rule};
pub use selector::Selector;
pub use table::FlowTable;
pub use text::{ParseError, parse_rules};
pub use trace::{Output, Step, Trace, fields, trace};
pub use vswitch_services::{MacTable, VlanMode};
