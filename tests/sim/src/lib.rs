//! Runs the overlay's shipped code on virtual time.
//!
//! A [`Network`] is a set of machines, numbered from 0, each with a [`vswitch_overlay::Overlay`], a
//! [`vswitch_relay::Relay`] and one Ethernet host. Only what lies under them is a model: links are
//! simulated at the level of [`vswitch_link::Event`], with no QUIC, TLS or limit on bandwidth. The
//! same seed and the same calls give the same run. Times are in milliseconds.
//!
//! ```
//! use vswitch_sim::{Conditions, Network};
//!
//! let mut network = Network::quick_start(1, Conditions::LAN, &[Default::default(); 16]);
//! network.settle();
//! network.crash(3);
//! network.settle();
//! assert!(network.flood(0).iter().enumerate().all(|(to, &copies)| {
//!     copies == usize::from(to != 0 && to != 3)
//! }));
//! ```
//!
//! [`measure`] has the large runs, which return figures.

mod agenda;
mod keys;
mod links;
mod machine;
pub mod measure;
mod membership;
mod network;
mod pops;
mod shape;
mod soundings;
mod traffic;
mod underlay;

pub use network::{LinkChange, Network};
pub use traffic::FrameNo;
pub use underlay::{Conditions, Stretch};
pub use vswitch_overlay::membership::Routing;
