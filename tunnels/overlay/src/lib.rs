//! Membership of a network, and the control planes that link its members and route between them.
//!
//! [`membership`] says who belongs. An [`Overlay`] is one node's part in one network: it is handed
//! the time and its links' events, and answers with [`Action`]s and forwarding tables. It opens no
//! socket and reads no clock, so the simulator runs it as it ships.

mod contact;
pub mod membership;
mod message;
mod node;
mod planes;
mod settings;

pub use contact::Contact;
pub use message::Role;
pub use node::{Action, Adjacency, Now, Overlay, Standing, Start, Ticket, Way};
pub use planes::Path;
pub use planes::keyed::{
    KeyNews, Lease, LeaseError, MAX_KEY_NAME, MAX_LEASES, MAX_TEXT, Receipt, Text, key_of,
};
pub use settings::{MAX_LOCATORS, Plan, Reach, Settings, Tuning, Weighted};
