//! What the two ends of a link tell each other about paths, on its control stream.

use serde::{Deserialize, Serialize};

use crate::Offer;

/// Comes before the JSON, and sets these apart from the control plane's messages.
const PREFIX: u8 = 0;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// Starts a round of punching, or joins it. `worker` runs the sender's end of the link.
    Offer { worker: u8, round: u32, offer: Offer },
    /// The sender has taken the next step in opening its NAT.
    Opened {},
    /// The sender has opened the sockets of a birthday search.
    Search {},
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![PREFIX];
        serde_json::to_writer(&mut bytes, self).expect("a message has no maps");
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Message> {
        let message = serde_json::from_slice(bytes.strip_prefix(&[PREFIX])?).ok();
        message.filter(|it| !matches!(it, Message::Offer { offer, .. } if !offer.is_sound()))
    }
}
