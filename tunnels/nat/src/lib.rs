//! Finds and keeps a path for each link.
//!
//! A link starts on any route that works, which for two nodes behind NATs is a relay. Its two ends
//! then offer each other their addresses, open their NATs, and move to the best path on which
//! sealed probes pass both ways. QUIC notices none of it.
//!
//! | Runs on | Part | Its job |
//! |---|---|---|
//! | Workers | [`Traversal`] | Wraps an endpoint, with a pilot for each link. |
//! | | [`CarryLimit`] | Bounds what this node carries for other members. |
//! | The control side | [`discovery`] | Learns this node's addresses and its kind of NAT, and holds a TURN allocation. |
//!
//! The control side sums up what it knows as a [`Situation`]. Nothing here opens a socket or reads
//! a clock.

mod carry;
pub mod discovery;
mod pilot;
mod probe;
mod situation;
mod traversal;

pub use carry::CarryLimit;
pub use pilot::{Obstacle, SEARCH_PROBES, SEARCH_SOCKETS};
pub use probe::{Mark, is_probe_of};
pub use situation::{Neighbour, Offer, Situation};
pub use traversal::{Handoff, Leeway, Traversal, Underlay};
