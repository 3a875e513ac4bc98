//! Sending and capturing raw Ethernet frames on a device.

use std::io::{self, IoSliceMut};
use std::mem::offset_of;
use std::os::fd::{AsRawFd, OwnedFd};

use libc::tpacket_auxdata;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    self, AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType,
    setsockopt, sockopt,
};
use nix::sys::time::{TimeVal, TimeValLike};

use super::sockets::deepen;
use crate::Host;
use crate::error::{During, Result};
use crate::wait::{Deadline, GLANCE, PATIENCE};

/// Room for a 64 KiB super-frame and its headers.
const LARGEST_FRAME: usize = 1 << 17;
const VLAN_TAG_OFFSET: usize = 12;

#[derive(Clone, Copy)]
struct AuxData;
nix::setsockopt_impl!(AuxData, libc::SOL_PACKET, libc::PACKET_AUXDATA, bool, sockopt::SetBool);

#[derive(Clone, Copy)]
struct IgnoreOutgoing;
nix::setsockopt_impl!(
    IgnoreOutgoing,
    libc::SOL_PACKET,
    libc::PACKET_IGNORE_OUTGOING,
    bool,
    sockopt::SetBool
);

/// A packet socket on one device. From its opening, it keeps the frames that the device receives.
#[derive(Debug)]
pub struct Wire(OwnedFd);

/// A frame as it was received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Captured {
    /// The frame, with a VLAN tag that the kernel took out put back.
    pub bytes: Vec<u8>,
    /// Whether the sender left the transport checksum for a device to finish.
    pub checksum_pending: bool,
}

impl Wire {
    /// Opens the device `device` of `host`.
    pub fn open(host: &Host, device: &str) -> Result<Self> {
        let wire = Self(host.enter(|| bind(device))?.during(format!("capture on {device}"))?);
        deepen(&wire.0)?;
        // Until it was bound, the socket heard every device.
        wire.drain()?;
        Ok(wire)
    }

    /// Sends one frame, exactly as given.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty()).during("send a frame").map(drop)
    }

    /// Waits for a frame that `wanted` accepts, and discards those before it.
    pub fn expect(&self, wanted: impl FnMut(&[u8]) -> bool) -> Result<Captured> {
        Ok(self.capture_until(wanted)?.1)
    }

    /// Waits for a frame that `last` accepts, and returns those before it, and it.
    ///
    /// To show that a frame does not arrive, send a marker after it and capture until the marker.
    pub fn capture_until(
        &self,
        mut last: impl FnMut(&[u8]) -> bool,
    ) -> Result<(Vec<Captured>, Captured)> {
        let deadline = Deadline::after(PATIENCE);
        let mut before = Vec::new();
        loop {
            let frame = deadline.retry("a frame", || self.receive(MsgFlags::empty()))?;
            if last(&frame.bytes) {
                return Ok((before, frame));
            }
            before.push(frame);
        }
    }

    /// Returns the frames received so far, without waiting for more.
    pub fn drain(&self) -> Result<Vec<Captured>> {
        let deadline = Deadline::after(PATIENCE);
        let mut frames = Vec::new();
        loop {
            deadline.check("a pause in the frames")?;
            match self.receive(MsgFlags::MSG_DONTWAIT) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(frames),
                frame => frames.push(frame.during("receive a frame")?),
            }
        }
    }

    fn receive(&self, flags: MsgFlags) -> io::Result<Captured> {
        let mut buffer = vec![0; LARGEST_FRAME];
        let mut control = nix::cmsg_space!(tpacket_auxdata);
        let parts = &mut [IoSliceMut::new(&mut buffer)];
        let message = socket::recvmsg::<()>(self.0.as_raw_fd(), parts, Some(&mut control), flags)?;
        let len = message.bytes;
        match message.cmsgs()?.next() {
            Some(ControlMessageOwned::Unknown(aux)) => Ok(restore(&buffer[..len], &aux.data_bytes)),
            _ => Err(io::Error::other("the kernel sent no auxiliary data")),
        }
    }
}

fn bind(device: &str) -> io::Result<OwnedFd> {
    let address: LinkAddr = getifaddrs()?
        .filter(|interface| interface.interface_name == device)
        .find_map(|interface| interface.address?.as_link_addr().copied())
        .ok_or_else(|| io::Error::other("there is no such device"))?;
    let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_CLOEXEC);
    let fd = socket::socket(family, SockType::Raw, flags, SockProtocol::EthAll)?;
    setsockopt(&fd, AuxData, &true)?;
    setsockopt(&fd, IgnoreOutgoing, &true)?;
    setsockopt(&fd, sockopt::ReceiveTimeout, &TimeVal::milliseconds(GLANCE.as_millis() as i64))?;
    socket::bind(fd.as_raw_fd(), &address)?;
    Ok(fd)
}

/// Joins a frame with what its `tpacket_auxdata` says about it.
fn restore(frame: &[u8], aux: &[u8]) -> Captured {
    let at = offset_of!(tpacket_auxdata, tp_status);
    let status = u32::from_ne_bytes(std::array::from_fn(|i| aux[at + i]));
    let mut bytes = frame.to_vec();
    if status & libc::TP_STATUS_VLAN_VALID != 0 {
        let tag =
            [offset_of!(tpacket_auxdata, tp_vlan_tpid), offset_of!(tpacket_auxdata, tp_vlan_tci)]
                .map(|at| u16::from_ne_bytes([aux[at], aux[at + 1]]).to_be_bytes());
        bytes.splice(VLAN_TAG_OFFSET..VLAN_TAG_OFFSET, tag.concat());
    }
    Captured { bytes, checksum_pending: status & libc::TP_STATUS_CSUMNOTREADY != 0 }
}
