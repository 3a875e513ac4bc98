//! Answers to the requests that change nothing.

mod bridge;
mod nat;
mod network;
mod overlay;
mod pop;
mod routing;
mod status;
mod trace;
mod workers;

pub use self::bridge::rule;
pub use self::nat::relay;
pub use self::overlay::{own_id, own_locators, routes};
pub use self::pop::{measured_paths, names, path_figures, policies, policy_id, policy_state, pops};
pub use self::routing::{path, paths, routing};
