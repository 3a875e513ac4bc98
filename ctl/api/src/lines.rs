//! Finding the messages in a stream.

use std::io::{self, Read};

use crate::Kind;
use crate::rpc::{Call, Message};

/// Cuts a stream into lines of bounded length.
pub struct Lines {
    limit: usize,
    bytes: Vec<u8>,
    /// Where the next line starts, and how far it is known to have no end.
    start: usize,
    searched: usize,
    /// The rest of a line that was too long is being passed over.
    skipping: bool,
}

impl Lines {
    /// Refuses a line of more than `limit` bytes.
    pub fn new(limit: usize) -> Lines {
        Lines { limit, bytes: Vec::new(), start: 0, searched: 0, skipping: false }
    }

    /// Takes in all that `source` has. What came before an error is kept.
    pub fn fill(&mut self, mut source: impl Read) -> io::Result<usize> {
        source.read_to_end(&mut self.bytes)
    }

    /// The bytes that it holds.
    pub fn buffered(&self) -> usize {
        self.bytes.len()
    }

    /// The next message. After `ended`, a last line needs no newline.
    pub fn message(&mut self, ended: bool) -> Option<Message> {
        loop {
            let newline = memchr::memchr(b'\n', &self.bytes[self.searched..]);
            let end = newline.map_or(self.bytes.len(), |at| self.searched + at);
            let is_whole = newline.is_some() || ended && end > self.start;
            let too_long = !self.skipping && end - self.start > self.limit;
            if !(is_whole || too_long || self.skipping && end > self.start) {
                self.searched = end;
                return None;
            }
            let message = match (too_long, self.skipping) {
                (true, _) => Some(Message::One(Box::new(Call::failed(
                    Kind::Limit.because(format!("a message is at most {} MiB", self.limit >> 20)),
                )))),
                (_, true) => None,
                _ => Message::parse(&self.bytes[self.start..end]),
            };
            self.skipping = !is_whole;
            self.start = end + usize::from(newline.is_some());
            if self.start * 2 >= self.bytes.len() {
                (self.bytes, self.start) = (self.bytes[self.start..].to_vec(), 0);
            }
            self.searched = self.start;
            if message.is_some() {
                return message;
            }
        }
    }
}
