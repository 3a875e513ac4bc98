//! The overlay's data plane, after ovstack: one header and one relay for every control plane.
//!
//! A control plane fills an [`Application`]'s [`Rib`] and [`Lib`], and publishes the [`Tables`].
//! Workers pass frames through a [`Relay`], which holds no state of its own. The Ethernet driver
//! joins a VNI to a bridge through a [`Segment`], and a [`Shaper`] holds links to their limits.

mod addresses;
mod ethernet;
mod flood;
mod header;
mod locators;
mod message;
mod probe;
mod relay;
mod rib;
mod shaper;
mod shared_lan;
mod stops;
mod tables;

pub use addresses::Sighting;
pub use ethernet::Segment;
pub use flood::{FloodBound, FloodLimit};
pub use header::{Cargo, Header, INITIAL_TTL, Vni};
pub use locators::{Lib, Locator};
pub use message::{MAX_MESSAGE_LEN, Mail, Message};
pub use probe::{ProbeAnswer, ProbeOutcome};
pub use relay::{Notice, Output, Relay};
pub use rib::Rib;
pub use shaper::{Shaper, Shaping};
pub use stops::Stops;
pub use tables::{Application, BUILT_IN, Choice, Tables};

#[cfg(test)]
mod tests;
