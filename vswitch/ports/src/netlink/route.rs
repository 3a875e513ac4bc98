//! The host's routes.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteMessageBuffer};

use super::{Netlink, garbled, read_ip};

/// How packets leave the host.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exit {
    /// The index of the interface.
    pub interface: Option<u32>,
    /// The router, unless the destination is on the link.
    pub gateway: Option<IpAddr>,
}

impl Netlink {
    /// How packets for `to` leave, if sent from `from`.
    pub fn exit(&mut self, to: IpAddr, from: Option<IpAddr>) -> io::Result<Exit> {
        let mut message = RouteMessage::default();
        let (family, bits) =
            if to.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
        (message.header.address_family, message.header.destination_prefix_length) = (family, bits);
        message.attributes.push(RouteAttribute::Destination(to.into()));
        if let Some(from) = from {
            message.header.source_prefix_length = bits;
            message.attributes.push(RouteAttribute::Source(from.into()));
        }
        let mut exit = Exit::default();
        for reply in self.request(GetRoute(message), 0)? {
            for attribute in
                RouteMessageBuffer::new_checked(&reply[..]).map_err(garbled)?.attributes()
            {
                let attribute = attribute.map_err(garbled)?;
                match (attribute.kind(), attribute.value()) {
                    (libc::RTA_OIF, value) => {
                        exit.interface = value.try_into().ok().map(u32::from_ne_bytes)
                    }
                    (libc::RTA_GATEWAY, value) => exit.gateway = read_ip(value),
                    _ => {}
                }
            }
        }
        Ok(exit)
    }
}
