//! Node identity, and QUIC links that carry frames.
//!
//! An [`Endpoint`] holds the links that one worker runs for one network. It is handed time and
//! datagrams, and opens no socket. A link carries [`Parcel`]s, which may be lost, and control
//! messages, which may not. `docs/wire-format.md` has the bytes.

mod control;
mod endpoint;
pub mod framing;
pub mod identity;
mod link;
mod tls;
mod transport;

pub use control::{ControlError, MAX_MESSAGE, split_messages};
pub use endpoint::{Call, Datagram, Endpoint, Event, LinkId, Settings, Wire};
pub use framing::{Intake, Label, Parcel};
pub use identity::NodeId;
pub use link::{LinkStats, NO_ANSWER};
pub use tls::Tls;
pub use transport::{LONG_HEADER_WORKER_BYTE, MAX_WORKERS, SHORT_HEADER_WORKER_BYTE};
