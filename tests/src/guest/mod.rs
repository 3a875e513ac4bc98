//! What sits behind a vhost-user port: DPDK's [`Testpmd`], a [`Linux`] guest in QEMU, or a
//! [`Scripted`] one, which does exactly what a test tells it, right or wrong.
//!
//! The scripted guest shares no code with the product, so that the two cannot agree on a mistake.

mod front_end;
mod linux;
mod ring;
mod scripted;
mod testpmd;

pub use front_end::{FrontEnd, request};
pub use linux::{Linux, Nic};
pub use ring::{Descriptor, Ring, Shape};
pub use scripted::{Delivery, Scripted, feature};
pub use testpmd::Testpmd;
