//! Keys, the node IDs made from them, and the certificates that bind both to a network.

mod certificate;
mod key;
mod text;

pub(crate) use certificate::subject_key;
pub use certificate::{Certificate, Credentials, Fingerprint, IdentityError};
pub use key::{NodeId, NodeKey, PublicKey, Secret, random, sha256};
pub use text::base64_bytes;
