//! Traffic between hosts, bounded in count and time, and checked where it arrives.

mod canvass;
mod ping;
mod sockets;
mod wire;

pub use canvass::Canvass;
pub use ping::Ping;
pub use sockets::Traffic;
pub use wire::{Captured, Wire};
