//! The front end's side of the vhost-user socket.

use std::io::{IoSlice, Read};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};

use crate::error::{During, Error, Result};
use crate::wait::{self, PATIENCE};

/// The numbers of requests.
#[allow(missing_docs, reason = "the protocol names them")]
pub mod request {
    pub const GET_FEATURES: u32 = 1;
    pub const SET_FEATURES: u32 = 2;
    pub const SET_MEM_TABLE: u32 = 5;
    pub const SET_VRING_NUM: u32 = 8;
    pub const SET_VRING_ADDR: u32 = 9;
    pub const SET_VRING_BASE: u32 = 10;
    pub const GET_VRING_BASE: u32 = 11;
    pub const SET_VRING_KICK: u32 = 12;
    pub const SET_VRING_CALL: u32 = 13;
    pub const SET_VRING_ERR: u32 = 14;
    pub const SET_VRING_ENABLE: u32 = 18;
    pub const NET_SET_MTU: u32 = 20;
}

/// A connection to a port. Bodies are given in 64-bit words, as on a little-endian machine.
#[derive(Debug)]
pub struct FrontEnd(UnixStream);

impl FrontEnd {
    /// Connects to a `vhost-user` port.
    pub fn connect(path: &Path) -> Result<Self> {
        Self::over(UnixStream::connect(path).during(format!("connect to {}", path.display()))?)
    }

    /// Waits for a `vhost-user-client` port to connect.
    pub fn accept(listener: &UnixListener) -> Result<Self> {
        listener.set_nonblocking(true).during("make a socket non-blocking")?;
        Self::over(wait::until("the switch to connect", || Ok(listener.accept().ok()))?.0)
    }

    fn over(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(PATIENCE)).during("set a time-out")?;
        stream.set_write_timeout(Some(PATIENCE)).during("set a time-out")?;
        Ok(Self(stream))
    }

    /// Sends bytes as they are, well-formed or not.
    pub fn send_bytes(&self, bytes: &[u8], files: &[BorrowedFd<'_>]) -> Result<()> {
        let files: Vec<_> = files.iter().map(AsRawFd::as_raw_fd).collect();
        let rights = [ControlMessage::ScmRights(&files)];
        let (parts, rights) = ([IoSlice::new(bytes)], &rights[..files.len().min(1)]);
        sendmsg::<()>(self.0.as_raw_fd(), &parts, rights, MsgFlags::MSG_NOSIGNAL, None)
            .during("write to a vhost-user socket")
            .map(drop)
    }

    /// Sends a request, and does not wait.
    pub fn send(&self, request: u32, body: &[u64], files: &[BorrowedFd<'_>]) -> Result<()> {
        let mut bytes = [request, 1, 8 * body.len() as u32].map(u32::to_le_bytes).concat();
        bytes.extend(body.iter().flat_map(|word| word.to_le_bytes()));
        self.send_bytes(&bytes, files)
    }

    /// Sends a request whose body is a ring's index and a number.
    pub fn set(&self, request: u32, ring: usize, number: u32) -> Result<()> {
        self.send(request, &[u64::from(number) << 32 | ring as u64], &[])
    }

    /// Sends a request, and returns its answer. All earlier ones have then been carried out.
    pub fn ask(&self, request: u32, body: &[u64]) -> Result<u64> {
        self.send(request, body, &[])?;
        let (mut header, mut value) = ([0; 12], [0; 8]);
        for part in [&mut header[..], &mut value] {
            (&self.0).read_exact(part).during(format!("read the answer to request {request}"))?;
        }
        if header != [request, 5, 8].map(u32::to_le_bytes).as_flattened() {
            return Err(Error::Unexpected(format!("request {request} got the header {header:?}")));
        }
        Ok(u64::from_le_bytes(value))
    }

    /// Says that nothing more will be sent, and waits until the port has hung up too.
    pub fn leave(self) -> Result<()> {
        self.0.shutdown(std::net::Shutdown::Write).during("shut a socket down")?;
        self.until_dismissed()
    }

    /// Waits until the port hangs up.
    pub fn until_dismissed(&self) -> Result<()> {
        match (&self.0).read_to_end(&mut Vec::new()) {
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionReset => Ok(()),
            outcome => outcome.map(drop).during("wait for the port to hang up"),
        }
    }
}
