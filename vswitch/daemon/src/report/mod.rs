//! Answers to the requests that change nothing.

mod bridge;
mod network;
mod overlay;
mod status;
mod trace;

pub use self::bridge::rule;
pub use self::network::network;
pub use self::overlay::{own_id, own_locators, routes};
