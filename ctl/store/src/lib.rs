//! The configuration database and its file.
//!
//! A [`Store`] keeps rows, and each bridge's rules as lines of text, without knowing what either
//! means. A [`Change`] is committed whole or not at all, and is durable once the commit returns.
//!
//! # The file, format 1
//!
//! The file is a redb database (redb's file format 3), always written by two-phase commit. redb
//! checksums its pages but not the flag that says which of its two commits is current, so a seal
//! follows its header, in the same disk sector and written by the same call:
//!
//! | Bytes | Contents |
//! |---|---|
//! | 0..320 | redb's header |
//! | 320..328 | `vswitch\0` |
//! | 328..332 | the format version, little-endian |
//! | 332..336 | the CRC-32C of bytes 0..332, little-endian |
//!
//! Every later format keeps the seal at this place, so that this version can refuse it by name.
//! The database holds two kinds of table:
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | `rows/NAME` | the row's UUID, as a `u128` | the row, as a JSON object |
//! | `rules/BRIDGE`, the UUID with hyphens | rule id / 64, as a `u64` | a chunk of rules |
//!
//! A chunk is one or more records in rising order. A record is one byte for rule id % 64, the
//! length of the text as a little-endian `u32`, and the text in UTF-8.

mod change;
mod chunk;
mod error;
mod header;
mod rehearsal;
mod store;
mod tables;
#[cfg(test)]
mod tests;

pub use change::Change;
pub use error::{CommitError, Fault, OpenError, ReadError};
pub use store::Store;

/// The version of the file format that this crate writes, and the newest that it reads.
pub const FORMAT: u32 = 1;

/// A row's columns, by name.
pub type Row = serde_json::Map<String, serde_json::Value>;
