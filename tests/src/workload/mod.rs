//! Rules and traffic that the benchmarks and the system tests share.
//!
//! Frames come in on port 1, and every rule set sends all of its traffic on to port 2.
//!
//! | Workload | Rules | Traffic |
//! |---|---|---|
//! | wire | [`wire`] | `Flows::Destinations(1)` |
//! | gateway | [`gateway`] | `Flows::Destinations(65_000)`, or [`Flows::Conversations`] |
//! | acl | [`acl`] of 10,000 | `Flows::Destinations(65_000)` |
//! | miss | [`allow_lists`] | [`Flows::Listed`] |

mod frames;
mod rules;

pub use frames::{Flows, IMIX, capture};
pub use rules::{acl, acl_rule, allow_lists, gateway, wire};
