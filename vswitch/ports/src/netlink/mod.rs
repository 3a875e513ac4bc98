//! The host's interfaces and addresses, through route netlink.

mod address;
mod interface;
mod monitor;
mod route;
mod shield;
mod xdp;

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

pub use self::interface::{Interface, Setting};
pub use self::monitor::Monitor;
pub use self::route::Exit;
pub(crate) use self::xdp::Hook;

/// A connection to the kernel of the network namespace that it was opened in.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

fn garbled(error: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error.to_string())
}

fn read_ip(value: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

impl Netlink {
    /// Connects.
    pub fn open() -> io::Result<Netlink> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Netlink { socket, sequence: 0 })
    }

    /// Sends a request and returns the payloads of its replies, not yet parsed: callers read only
    /// the attributes that they need, so that those of a newer kernel cannot get in the way.
    fn request(&mut self, body: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<Vec<u8>>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::from(body);
        message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut replies = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while !rest.is_empty() {
                let reply = NetlinkBuffer::new_checked(rest).map_err(garbled)?;
                rest =
                    rest.get((reply.length() as usize).next_multiple_of(4)..).unwrap_or_default();
                if reply.sequence_number() != self.sequence {
                    continue;
                }
                if !matches!(reply.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    replies.push(reply.payload().to_vec());
                    continue;
                }
                return match reply.payload().first_chunk().copied().map(i32::from_ne_bytes) {
                    Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
                    _ => Ok(replies),
                };
            }
        }
    }
}
