//! The stateful services that actions call on.
//!
//! The learning bridge is in three parts: a [`MacTable`] that all workers share, the [`VlanMode`]
//! of each port, and the decision made for each frame, an [`Arrival`].

mod learning;
mod mac_table;
mod vlan;

pub use learning::Arrival;
pub use mac_table::{MacEntry, MacTable};
pub use vlan::{VlanMode, VlanSet};
