//! The XDP programs on an interface.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::NlasIterator;
use netlink_packet_route::RouteNetlinkMessage::{GetLink, SetLink};
use netlink_packet_route::link::{LinkAttribute, LinkMessageBuffer, LinkXdp};

use super::interface::numbered;
use super::{Netlink, garbled};

const IFLA_XDP_DRV_PROG_ID: u16 = 5;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;
const IFLA_XDP_HW_PROG_ID: u16 = 7;
const XDP_FLAGS_REPLACE: u32 = 1 << 4;

/// Where an XDP program runs. The numbers are the kernel's flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// In the kernel's stack.
    Generic = 1 << 1,
    /// In the driver.
    Driver = 1 << 2,
    /// In the NIC.
    Hardware = 1 << 3,
}

impl Netlink {
    /// The ID of each XDP program on an interface.
    pub(crate) fn xdp_programs(&mut self, index: u32) -> io::Result<Vec<(Hook, u32)>> {
        let mut programs = Vec::new();
        for reply in self.request(GetLink(numbered(index)), 0)? {
            for outer in LinkMessageBuffer::new_checked(&reply[..]).map_err(garbled)?.attributes() {
                let outer = outer.map_err(garbled)?;
                if outer.kind() != libc::IFLA_XDP {
                    continue;
                }
                for inner in NlasIterator::new(outer.value()) {
                    let inner = inner.map_err(garbled)?;
                    let hook = match inner.kind() {
                        IFLA_XDP_DRV_PROG_ID => Hook::Driver,
                        IFLA_XDP_SKB_PROG_ID => Hook::Generic,
                        IFLA_XDP_HW_PROG_ID => Hook::Hardware,
                        _ => continue,
                    };
                    let id = inner.value().try_into().map_err(garbled)?;
                    programs.push((hook, u32::from_ne_bytes(id)));
                }
            }
        }
        Ok(programs)
    }

    /// Takes `program` off an interface, and no other that may have taken its place. It fails with
    /// `EBUSY` if a process holds the program there by a link.
    pub(crate) fn remove_xdp_program(
        &mut self,
        index: u32,
        hook: Hook,
        program: BorrowedFd<'_>,
    ) -> io::Result<()> {
        let mut message = numbered(index);
        message.attributes.push(LinkAttribute::Xdp(vec![
            LinkXdp::Fd(-1),
            LinkXdp::Flags(hook as u32 | XDP_FLAGS_REPLACE),
            LinkXdp::ExpectedFd(program.as_raw_fd() as u32),
        ]));
        self.request(SetLink(message), 0).map(drop)
    }
}
