//! What the fuzz targets share: ways to read an input, and things to try it on.

pub mod bridge;
pub mod frames;
mod input;
pub mod network;
pub mod state;

pub use input::Input;
