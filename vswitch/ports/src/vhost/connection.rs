//! Whole messages, with their file descriptors, from a socket that never blocks.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendFlags, recvmsg, send,
};

use super::fault::{Breach, Fault};
use super::message::{HEADER_LEN, Header, MAX_REGIONS, Request};

/// What reading has come to.
pub enum Arrival {
    Message(Header, Request),
    /// The rest of a message is yet to come.
    Pending,
    Closed,
}

/// The connection to a front end.
pub struct Connection {
    pub socket: OwnedFd,
    /// What has arrived of the next message.
    bytes: Vec<u8>,
    files: Vec<OwnedFd>,
}

impl Connection {
    pub fn new(socket: OwnedFd) -> Connection {
        Connection { socket, bytes: Vec::new(), files: Vec::new() }
    }

    /// Reads no further than the end of one message, so that file descriptors go with their own.
    pub fn read(&mut self) -> Result<Arrival, Fault> {
        loop {
            let header = self.bytes.first_chunk().map(Header::parse).transpose()?;
            let missing = HEADER_LEN + header.map_or(0, |it| it.len) - self.bytes.len();
            if let (Some(header), 0) = (header, missing) {
                let (bytes, files) = (std::mem::take(&mut self.bytes), self.files.split_off(0));
                return Ok(Arrival::Message(header, header.request(&bytes[HEADER_LEN..], files)?));
            }
            if let Some(end) = self.fill(missing)? {
                return Ok(end);
            }
        }
    }

    /// Takes in up to `len` bytes, or says why there are none.
    fn fill(&mut self, len: usize) -> Result<Option<Arrival>, Fault> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_REGIONS))];
        let (mut bytes, mut ancillary) = (vec![0; len], RecvAncillaryBuffer::new(&mut space));
        let flags = RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC;
        let into = &mut [IoSliceMut::new(&mut bytes)];
        let (len, flags) = match recvmsg(&self.socket, into, &mut ancillary, flags) {
            Ok(received) => (received.bytes, received.flags),
            Err(Errno::AGAIN | Errno::INTR) => return Ok(Some(Arrival::Pending)),
            Err(Errno::CONNRESET) => (0, ReturnFlags::empty()),
            Err(errno) => return Err(Fault::Socket(errno.into())),
        };
        for message in ancillary.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = message {
                self.files.extend(files);
            }
        }
        if flags.contains(ReturnFlags::CTRUNC) || self.files.len() > MAX_REGIONS {
            return Err(Breach::TooManyDescriptors.into());
        }
        self.bytes.extend(&bytes[..len]);
        match len {
            0 if self.bytes.is_empty() => Ok(Some(Arrival::Closed)),
            0 => Err(Breach::CutShort.into()),
            _ => Ok(None),
        }
    }

    /// Answers a request. A front end waits for each answer, so there is room for it.
    pub fn reply(&self, header: Header, value: u64) -> Result<(), Fault> {
        let bytes = header.reply(value);
        match send(&self.socket, &bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
            Ok(len) if len == bytes.len() => Ok(()),
            // The next read finds that it has left.
            Err(Errno::PIPE | Errno::CONNRESET) => Ok(()),
            Ok(_) | Err(Errno::AGAIN) => Err(Breach::Deaf.into()),
            Err(errno) => Err(Fault::Socket(errno.into())),
        }
    }
}
