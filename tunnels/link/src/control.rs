//! Control messages: one stream each way, each message behind a 32-bit length.

use std::collections::VecDeque;

use quinn_proto::{Connection, Dir, ReadError, StreamId};

/// The longest control message.
pub const MAX_MESSAGE: usize = 64 << 10;
/// How far a peer may fall behind in reading.
const MAX_BACKLOG: usize = 8 << 20;

/// Why the streams cannot go on.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ControlError {
    /// A message is over the limit.
    #[error("a control message of {0} bytes is over the limit of {MAX_MESSAGE}")]
    TooLong(usize),
    /// The peer is too far behind.
    #[error("control messages are not being read")]
    Backlog,
    /// The peer has closed its stream.
    #[error("the control stream ended")]
    Ended,
}

#[derive(Default)]
pub struct ControlStreams {
    outgoing: Option<StreamId>,
    incoming: Option<StreamId>,
    outbox: VecDeque<u8>,
    inbox: Vec<u8>,
}

impl ControlStreams {
    pub fn queue(&mut self, message: &[u8]) -> Result<(), ControlError> {
        if message.len() > MAX_MESSAGE {
            return Err(ControlError::TooLong(message.len()));
        }
        if self.outbox.len() > MAX_BACKLOG {
            return Err(ControlError::Backlog);
        }
        self.outbox.extend((message.len() as u32).to_be_bytes());
        self.outbox.extend(message);
        Ok(())
    }

    /// Hands QUIC as much as flow control allows.
    pub fn write(&mut self, connection: &mut Connection) {
        while !self.outbox.is_empty() {
            self.outgoing = self.outgoing.or_else(|| connection.streams().open(Dir::Uni));
            let Some(stream) = self.outgoing else { return };
            match connection.send_stream(stream).write(self.outbox.as_slices().0) {
                Ok(len) if len == self.outbox.len() => self.outbox = VecDeque::new(),
                Ok(len) => drop(self.outbox.drain(..len)),
                Err(_) => return,
            }
        }
    }

    /// Returns the messages that are now whole.
    pub fn read(&mut self, connection: &mut Connection) -> Result<Vec<Vec<u8>>, ControlError> {
        self.incoming = self.incoming.or_else(|| connection.streams().accept(Dir::Uni));
        let Some(stream) = self.incoming else { return Ok(Vec::new()) };
        let mut stream = connection.recv_stream(stream);
        let mut chunks = stream.read(true).map_err(|_| ControlError::Ended)?;
        let open = loop {
            match chunks.next(usize::MAX) {
                Ok(Some(chunk)) => self.inbox.extend_from_slice(&chunk.bytes),
                other => break matches!(other, Err(ReadError::Blocked)),
            }
        };
        // The link is polled for something to send after every read in any case.
        let _ = chunks.finalize();
        if open { split_messages(&mut self.inbox) } else { Err(ControlError::Ended) }
    }
}

/// Takes the control messages that are whole out of a stream's bytes.
pub fn split_messages(inbox: &mut Vec<u8>) -> Result<Vec<Vec<u8>>, ControlError> {
    let (mut messages, mut rest) = (Vec::new(), &inbox[..]);
    while let Some((len, after)) = rest.split_first_chunk() {
        let len = u32::from_be_bytes(*len) as usize;
        if len > MAX_MESSAGE {
            return Err(ControlError::TooLong(len));
        }
        let Some((message, after)) = after.split_at_checked(len) else { break };
        messages.push(message.to_vec());
        rest = after;
    }
    *inbox = rest.to_vec();
    Ok(messages)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_returned_once_it_is_whole() {
        let mut inbox = b"\0\0\0\x01a\0\0\0\x02b".to_vec();
        assert_eq!(split_messages(&mut inbox), Ok(vec![b"a".to_vec()]));
        inbox.push(b'c');
        assert_eq!(split_messages(&mut inbox), Ok(vec![b"bc".to_vec()]));
    }

    #[test]
    fn an_oversized_message_is_refused_from_its_length_alone() {
        let mut inbox = vec![0, 1, 0, 1];
        assert_eq!(split_messages(&mut inbox), Err(ControlError::TooLong(65_537)));
    }
}
