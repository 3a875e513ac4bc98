//! Notice that the host's interfaces or addresses have changed.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

/// A descriptor that becomes readable when an interface or an address changes.
///
/// It does not say what changed. The owner looks again, so a lost notice costs nothing.
pub struct Monitor(Socket);

impl Monitor {
    /// Starts listening.
    pub fn open() -> io::Result<Monitor> {
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, groups as u32))?;
        socket.set_non_blocking(true)?;
        Ok(Monitor(socket))
    }

    /// Discards the notices so far.
    pub fn drain(&self) {
        let more = |result: io::Result<usize>| {
            result.err().is_none_or(|error| error.raw_os_error() == Some(libc::ENOBUFS))
        };
        while more(self.0.recv(&mut &mut [0; 64][..], 0)) {}
    }
}

impl AsRawFd for Monitor {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
