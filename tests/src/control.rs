//! A client of the control socket that knows only lines of JSON.
//!
//! It shares no code with the product's client, so it sees what an outside script would see.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde_json::{Value, json};

use crate::error::{During, Error, Result};
use crate::wait::{Deadline, GLANCE, PATIENCE};

/// One connection to a control socket.
#[derive(Debug)]
pub struct Control {
    stream: BufReader<UnixStream>,
    last_id: u64,
    /// Messages that came while a call waited for its response.
    set_aside: VecDeque<Value>,
}

impl Control {
    /// Connects to the socket at `path`.
    pub fn connect(path: &Path) -> Result<Self> {
        let stream = UnixStream::connect(path).during(format!("connect to {}", path.display()))?;
        stream.set_read_timeout(Some(GLANCE)).during("set a time-out")?;
        stream.set_write_timeout(Some(PATIENCE)).during("set a time-out")?;
        Ok(Self { stream: BufReader::new(stream), last_id: 0, set_aside: VecDeque::new() })
    }

    /// Sends bytes as they are, well-formed or not.
    pub fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream.get_mut().write_all(bytes).during("write to the control socket")
    }

    /// Sends a line, adding its newline.
    pub fn send(&mut self, line: &str) -> Result<()> {
        self.send_bytes(format!("{line}\n").as_bytes())
    }

    /// Waits for the next message that no call has taken; `None` if the daemon has hung up.
    pub fn receive(&mut self) -> Result<Option<Value>> {
        match self.set_aside.pop_front() {
            Some(message) => Ok(Some(message)),
            None => self.read(Deadline::after(PATIENCE)),
        }
    }

    /// Makes a JSON-RPC call, and returns the whole response, with its `result` or `error`.
    pub fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        self.last_id += 1;
        let id = self.last_id;
        let request = json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params});
        self.send(&request.to_string())?;
        let deadline = Deadline::after(PATIENCE);
        while let Some(message) = self.read(deadline)? {
            if message["id"] == id {
                return Ok(message);
            }
            self.set_aside.push_back(message);
        }
        Err(Error::Unexpected(format!("the daemon hung up without answering {method}")))
    }

    fn read(&mut self, deadline: Deadline) -> Result<Option<Value>> {
        let mut line = Vec::new();
        deadline.retry("a control message", || self.stream.read_until(b'\n', &mut line))?;
        if line.is_empty() {
            return Ok(None);
        }
        serde_json::from_slice(&line).map(Some).map_err(|error| {
            Error::Unexpected(format!("not JSON ({error}): {}", String::from_utf8_lossy(&line)))
        })
    }
}
