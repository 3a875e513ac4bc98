//! A blocking client.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::event::Event;
use crate::rpc::MAX_MESSAGE;
use crate::{Error, Kind, Method};

/// The control socket's name in the run folder.
pub const SOCKET: &str = "ctl.sock";

/// A path to the control socket that fits in a socket address, however deep its folder is.
pub struct SocketPath {
    path: PathBuf,
    _folder: Option<File>,
}

impl SocketPath {
    /// The path of the socket in `run_dir`. It is good for as long as this value lives.
    pub fn new(run_dir: &Path) -> io::Result<SocketPath> {
        const MAX_LEN: usize = 107;
        let path = run_dir.join(SOCKET);
        if path.as_os_str().len() <= MAX_LEN {
            return Ok(SocketPath { path, _folder: None });
        }
        let folder = File::open(run_dir)?;
        let path = format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into();
        Ok(SocketPath { path, _folder: Some(folder) })
    }
}

impl AsRef<Path> for SocketPath {
    fn as_ref(&self) -> &Path {
        &self.path
    }
}

/// Why a call has no result.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The socket is missing, dead or closed to this user.
    #[error("cannot connect to {}: {cause}", path.display())]
    Connect {
        /// The socket.
        path: PathBuf,
        /// What the kernel said.
        cause: io::Error,
    },
    /// The connection broke, so a change may or may not have been made.
    #[error("lost the connection to the daemon: {0}")]
    Lost(#[from] io::Error),
    /// A message cannot be written or read.
    #[error("cannot exchange messages with the daemon: {0}")]
    Garbled(#[from] serde_json::Error),
    /// The daemon refused the call.
    #[error(transparent)]
    Failed(#[from] Error),
}

#[derive(Serialize)]
struct Outgoing<'a, P> {
    jsonrpc: &'a str,
    id: u64,
    method: &'a str,
    params: &'a P,
}

#[derive(Deserialize)]
struct Incoming {
    result: Option<Box<RawValue>>,
    error: Option<Error>,
    params: Option<Box<RawValue>>,
}

/// One connection to a daemon.
pub struct Client {
    stream: BufReader<UnixStream>,
    last_id: u64,
    events: VecDeque<Event>,
}

impl Client {
    /// Connects to the daemon that has this run folder.
    pub fn connect(run_dir: &Path) -> Result<Client, ClientError> {
        let stream = SocketPath::new(run_dir)
            .and_then(UnixStream::connect)
            .map_err(|cause| ClientError::Connect { path: run_dir.join(SOCKET), cause })?;
        let stream = BufReader::with_capacity(64 << 10, stream);
        Ok(Client { stream, last_id: 0, events: VecDeque::new() })
    }

    /// Calls a method, and waits for its result.
    pub fn call<M: Method>(&mut self, parameters: &M) -> Result<M::Output, ClientError> {
        self.call_by_name(M::NAME, parameters)
    }

    /// The same for a method or a result that is known only at run time.
    pub fn call_by_name<R: DeserializeOwned>(
        &mut self,
        method: &str,
        params: &impl Serialize,
    ) -> Result<R, ClientError> {
        self.last_id += 1;
        let mut line =
            serde_json::to_vec(&Outgoing { jsonrpc: "2.0", id: self.last_id, method, params })?;
        if line.len() > MAX_MESSAGE {
            let limit = format!("a message is at most {} MiB", MAX_MESSAGE >> 20);
            return Err(Kind::Limit.because(limit).into());
        }
        line.push(b'\n');
        self.stream.get_mut().write_all(&line)?;
        loop {
            if let Some(result) = self.read()? {
                return Ok(serde_json::from_str(result.get())?);
            }
        }
    }

    /// Waits for the next event of those subscribed to.
    pub fn event(&mut self) -> Result<Event, ClientError> {
        loop {
            match self.events.pop_front() {
                Some(event) => return Ok(event),
                None => drop(self.read()?),
            }
        }
    }

    /// Reads one message. An event is set aside, unless it is of a kind from a later release.
    fn read(&mut self) -> Result<Option<Box<RawValue>>, ClientError> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it hung up").into());
        }
        let Incoming { result, error, params } = serde_json::from_slice(&line)?;
        self.events.extend(params.and_then(|event| serde_json::from_str(event.get()).ok()));
        error.map_or(Ok(result), |error| Err(error.into()))
    }
}
