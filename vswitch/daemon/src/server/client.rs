//! One connection to the control socket. Nothing here blocks.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};

use mio::net::UnixStream;
use serde_json::value::RawValue;
use vswitch_api::event::{Event, Topic};
use vswitch_api::rpc::{self, Call, MAX_MESSAGE, Message, Outcome};
use vswitch_api::{Lines, Request};

/// The most bytes read from one client before the others have their turn.
const READ_PER_TURN: usize = 1 << 20;
/// With this much output unread, a client's next call waits.
const PAUSE_AT: usize = 64 << 10;
/// A client that is this far behind with its events is disconnected.
const MAX_EVENT_BACKLOG: usize = 16 << 20;

pub struct Client {
    stream: UnixStream,
    /// When it last made a call, on the server's count.
    pub last_active: u64,
    pub topics: Vec<Topic>,
    lines: Lines,
    /// There may be more to read, or a whole line in what was read.
    stirred: bool,
    /// It will send no more, and can be sent no more.
    ended: bool,
    deaf: bool,
    calls: VecDeque<Call>,
    /// The ID of the call that is being carried out.
    current: Option<Option<Box<RawValue>>>,
    /// The responses so far, while the calls are those of an array.
    array: Option<Vec<u8>>,
    output: Vec<u8>,
    written: usize,
    event_backlog: usize,
}

impl Client {
    pub fn new(stream: UnixStream, last_active: u64) -> Client {
        Client {
            stream,
            last_active,
            topics: Vec::new(),
            lines: Lines::new(MAX_MESSAGE),
            stirred: true,
            ended: false,
            deaf: false,
            calls: VecDeque::new(),
            current: None,
            array: None,
            output: Vec::new(),
            written: 0,
            event_backlog: 0,
        }
    }

    /// Notes that the socket has changed.
    pub fn wake(&mut self, hung_up: bool) {
        (self.stirred, self.deaf) = (true, self.deaf || hung_up);
        self.flush();
    }

    /// Whether [`Client::next_request`] is worth calling.
    pub fn is_ready(&self) -> bool {
        (self.stirred || !self.calls.is_empty())
            && self.current.is_none()
            && self.output.len() - self.written < PAUSE_AT
    }

    /// Whether there is nothing more to do for it.
    pub fn is_finished(&self) -> bool {
        let is_idle = !self.stirred && self.calls.is_empty() && self.current.is_none();
        let awaits_output = !self.deaf && (!self.output.is_empty() || !self.topics.is_empty());
        self.ended && is_idle && !awaits_output || self.event_backlog > MAX_EVENT_BACKLOG
    }

    /// The memory that it ties up.
    pub fn buffered(&self) -> usize {
        self.lines.buffered() + self.output.len() + self.array.as_ref().map_or(0, Vec::len)
    }

    /// Takes one step towards its next request, which must then be answered.
    pub fn next_request(&mut self) -> Option<Request> {
        if self.calls.is_empty() {
            match self.next_message()? {
                Message::One(call) => self.calls.push_back(*call),
                Message::Many(calls) => (self.calls, self.array) = (calls.into(), Some(Vec::new())),
            }
        }
        let Call { id, request } = self.calls.pop_front()?;
        self.current = Some(id);
        request.map_err(|error| self.answer(&Err(error))).ok()
    }

    fn next_message(&mut self) -> Option<Message> {
        if let Some(message) = self.lines.message(self.ended) {
            return Some(message);
        }
        let read = self.lines.fill((&self.stream).take(READ_PER_TURN as u64));
        let drained = !matches!(read, Ok(READ_PER_TURN));
        self.ended |= drained && !read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let message = self.lines.message(self.ended);
        self.stirred = !drained || message.is_some();
        message
    }

    pub fn answer(&mut self, outcome: &Outcome) {
        match (self.current.take().flatten(), &mut self.array) {
            (Some(id), Some(array)) => {
                array.push(if array.is_empty() { b'[' } else { b',' });
                rpc::write_response(array, &id, outcome);
            }
            (Some(id), None) => {
                rpc::write_response(&mut self.output, &id, outcome);
                self.output.push(b'\n');
            }
            (None, _) => {}
        }
        if let Some(array) =
            self.array.take_if(|_| self.calls.is_empty()).filter(|it| !it.is_empty())
        {
            self.output.extend(array.iter().chain(b"]\n"));
        }
        self.flush();
    }

    pub fn tell(&mut self, event: &Event) {
        if self.topics.contains(&event.topic()) && self.event_backlog <= MAX_EVENT_BACKLOG {
            let before = self.output.len();
            rpc::write_event(&mut self.output, event);
            self.event_backlog += self.output.len() - before;
            self.flush();
        }
    }

    fn flush(&mut self) {
        while !self.deaf && self.written < self.output.len() {
            match self.stream.write(&self.output[self.written..]) {
                Ok(len) => self.written += len,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(_) => self.deaf = true,
            }
        }
        let left = if self.deaf { 0 } else { self.output.len() - self.written };
        self.event_backlog = self.event_backlog.min(left);
        if left <= self.written || self.deaf {
            (self.output, self.written) = (self.output[self.output.len() - left..].to_vec(), 0);
        }
    }
}
