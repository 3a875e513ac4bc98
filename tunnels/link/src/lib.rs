//! Node identity, and QUIC links that carry frames.
//!
//! An [`Endpoint`] holds the links that one worker runs for one network. It is handed time and
//! datagrams, and opens no socket. A link carries [`Parcel`]s, which may be lost, and control
//! messages, which may not. It takes packets by any [`Route`], and sends by the one that it is
//! given. `docs/wire-format.md` has the bytes.

mod alarm;
mod control;
mod endpoint;
mod event;
pub mod framing;
pub mod identity;
mod link;
mod route;
mod tls;
mod transport;

pub use alarm::{Alarm, earliest};
pub use control::{ControlError, MAX_MESSAGE, split_messages};
pub use endpoint::{Datagram, Endpoint, Settings, Wire};
pub use event::{Call, Event, LinkId, Sounding};
pub use framing::{Intake, Label, Parcel};
pub use identity::NodeId;
pub use link::{LinkStats, NO_ANSWER, Pulse};
pub use route::{Course, Route, SocketNo};
pub use tls::Tls;
pub use transport::{LONG_HEADER_WORKER_BYTE, MAX_WORKERS, SHORT_HEADER_WORKER_BYTE, worker_of};
