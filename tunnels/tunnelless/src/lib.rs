//! Steers chosen flows through other sites by rewriting their headers, without adding a byte.
//!
//! ```text
//!  LAN ── first PoP ══▶ a PoP in the middle ══▶ last PoP ── LAN
//!         rewrites           bounces            restores
//! ```
//!
//! On each leg a packet has the two PoPs' addresses. Its source port is the *label* of its policy on
//! that leg, and its destination port the ID of its flow's *ONAT entry*.
//!
//! The control thread has a [`Pop`], which exchanges [`Letter`]s with the other PoPs and makes
//! [`Tables`]. Each worker has a [`Station`], which applies them to the frames that cross the uplink.
//! Neither opens a socket or reads a clock.

#![forbid(unsafe_code)]

mod classifier;
mod courier;
mod flow;
mod icmp;
mod ip;
mod letter;
mod policy;
mod pop;
mod probe;
mod shared_map;
mod site;
mod station;
mod tables;
#[cfg(test)]
mod tests;

pub use courier::{Call, Courier, Part};
pub use flow::Flow;
pub use ip::Ip;
pub use letter::Letter;
pub use policy::{Fault, MAX_PATH, MAX_POLICIES, Metric, Policy, Route, Selector, Way};
pub use pop::{Figures, News, Outbox, Pop, Schedule, Standing, State, Terms, Traced};
pub use site::{AddressBook, Card, Directory, Family, MAX_ADDRESSES, Site};
pub use station::{Notice, Order, Station, Turn};
pub use tables::Tables;
