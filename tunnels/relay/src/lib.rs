//! The overlay's data plane, after ovstack: one header and one relay for every control plane.
//!
//! A control plane fills an [`Application`]'s [`Rib`] and [`Lib`], and publishes the [`Tables`].
//! Workers pass frames through a [`Relay`], which holds no state of its own. The Ethernet driver
//! joins a VNI to a bridge through a [`Segment`].

mod ethernet;
mod flood;
mod header;
mod locators;
mod probe;
mod relay;
mod rib;
mod shared_lan;
mod tables;

pub use ethernet::Segment;
pub use flood::{FloodBound, FloodLimit};
pub use header::{Header, INITIAL_TTL, Vni};
pub use locators::{Lib, Locator};
pub use probe::{ProbeAnswer, ProbeOutcome};
pub use relay::{Notice, Output, Relay};
pub use rib::Rib;
pub use tables::{Application, Tables};

#[cfg(test)]
mod tests;
