//! Answers to the requests that change nothing.

mod bridge;
mod nat;
mod network;
mod overlay;
mod status;
mod trace;
mod workers;

pub use self::bridge::rule;
pub use self::nat::relay;
pub use self::network::network;
pub use self::overlay::{own_id, own_locators, routes};
