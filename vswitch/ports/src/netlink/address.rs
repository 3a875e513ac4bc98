//! The host's IP addresses.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelAddress, GetAddress, NewAddress};
use netlink_packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressMessageBuffer,
};

use super::{Netlink, garbled, read_ip};

fn describe(index: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    (message.header.index, message.header.prefix_len) = (index, address.prefix_len());
    message.attributes.push(AddressAttribute::Local(address.addr()));
    match address {
        IpNet::V4(address) => {
            message.header.family = AddressFamily::Inet;
            if address.prefix_len() < 31 {
                message.attributes.push(AddressAttribute::Broadcast(address.broadcast()));
            }
        }
        IpNet::V6(_) => {
            message.header.family = AddressFamily::Inet6;
            message.header.flags = AddressHeaderFlags::Nodad;
        }
    }
    message
}

impl Netlink {
    /// Gives an interface an address, usable at once, unless it has it already.
    pub fn add_address(&mut self, index: u32, address: IpNet) -> io::Result<()> {
        self.request(NewAddress(describe(index, address)), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    /// Takes an address from an interface.
    pub fn remove_address(&mut self, index: u32, address: IpNet) -> io::Result<()> {
        self.request(DelAddress(describe(index, address)), 0).map(drop)
    }

    /// The addresses by which other hosts might reach this one, each with its interface's index.
    pub fn global_addresses(&mut self) -> io::Result<Vec<(u32, IpAddr)>> {
        let mut addresses = Vec::new();
        for reply in self.request(GetAddress(AddressMessage::default()), NLM_F_DUMP)? {
            let message = AddressMessageBuffer::new_checked(&reply[..]).map_err(garbled)?;
            let mut own = None;
            for attribute in message.attributes() {
                let attribute = attribute.map_err(garbled)?;
                // On a point-to-point link, `IFA_ADDRESS` is the far end, and `IFA_LOCAL` this one.
                if attribute.kind() == libc::IFA_LOCAL
                    || attribute.kind() == libc::IFA_ADDRESS && own.is_none()
                {
                    own = read_ip(attribute.value());
                }
            }
            if message.scope() == libc::RT_SCOPE_UNIVERSE {
                addresses.extend(own.map(|ip| (message.index(), ip)));
            }
        }
        Ok(addresses)
    }
}
