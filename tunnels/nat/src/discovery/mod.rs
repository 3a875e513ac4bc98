//! How a node learns where it can be reached, and what stands in the way.

mod allocation;
mod findings;
mod server;
pub mod stun;
mod survey;

pub use allocation::{Allocation, TurnError};
pub use findings::{Findings, NatKind, Openings, is_private};
pub use server::{Server, ServerError, Transport, TurnServer};
pub use survey::{Errand, Observer, Sighting, Survey, Witness};
