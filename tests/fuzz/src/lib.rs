//! What the fuzz targets share: ways to read an input, and things to try it on.

pub mod bridge;
pub mod frames;
mod input;
pub mod network;
pub mod state;

pub use input::Input;

/// The bytes that a text's hexadecimal digits spell. All else in it is passed over.
pub fn from_hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|it| it.to_digit(16)).collect();
    digits.as_chunks().0.iter().map(|[high, low]| (high << 4 | low) as u8).collect()
}
