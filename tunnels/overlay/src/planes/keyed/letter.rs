//! Questions and answers as they are posted: a line of JSON, and then any text.

use serde::{Deserialize, Serialize};
use vswitch_relay::Mail;

use super::blocks::Block;
use super::{MAX_KEY_NAME, MAX_TEXT};
use crate::message::encode;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Letter {
    Ask { number: u64, question: Question },
    Reply { number: u64, answer: Answer },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    Owner {},
    /// A program's message, which is the text that follows.
    Text {
        name: Option<String>,
    },
    /// Asks for any free address of a block.
    Take {
        block: Block,
    },
    Hold(Claim),
}

/// All that the sender holds of one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub block: Block,
    /// A bit for each address.
    pub held: u64,
    /// It awaits no answer to a `Take` with a lower number, so what those got and it lacks is free.
    pub settled: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Receipt {
        hops: u8,
        heard: bool,
    },
    Granted {
        slot: u8,
    },
    Full {},
    /// The receiver is not sure that it keeps the block, or of what is held there.
    NotNow {},
    /// `clashes` has a bit for each of the addresses that another holds.
    Held {
        clashes: u64,
    },
}

pub fn is_letter(mail: &Mail) -> bool {
    mail.bytes.starts_with(b"{")
}

impl Letter {
    pub fn parse(bytes: &[u8]) -> Option<(Letter, &str)> {
        let (line, text) = str::from_utf8(bytes).ok()?.split_once('\n')?;
        let letter = serde_json::from_str(line).ok().filter(|letter| {
            !matches!(letter, Letter::Ask { question: Question::Text { name: Some(name) }, .. }
                if name.len() > MAX_KEY_NAME)
        });
        letter.zip((text.len() <= MAX_TEXT).then_some(text))
    }

    pub fn bytes(&self, text: &str) -> Vec<u8> {
        [&encode(self)[..], b"\n", text.as_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_name_and_text_fit_a_message_whatever_they_hold() {
        let (name, text) = (Some("\n".repeat(MAX_KEY_NAME)), "\n".repeat(MAX_TEXT));
        let letter = Letter::Ask { number: u64::MAX, question: Question::Text { name } };
        let bytes = letter.bytes(&text);
        assert!(bytes.len() <= vswitch_relay::MAX_MESSAGE_LEN);
        assert_eq!(Letter::parse(&bytes), Some((letter.clone(), &*text)));
        assert_eq!(Letter::parse(&letter.bytes(&(text + "!"))), None);
    }
}
