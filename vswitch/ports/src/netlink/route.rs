//! The host's routes.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteMessageBuffer};

use super::{Netlink, garbled};

impl Netlink {
    /// The index of the interface by which packets for `to` leave, if sent from `from`.
    pub fn route_interface(&mut self, to: IpAddr, from: Option<IpAddr>) -> io::Result<Option<u32>> {
        let mut message = RouteMessage::default();
        let (family, bits) =
            if to.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
        (message.header.address_family, message.header.destination_prefix_length) = (family, bits);
        message.attributes.push(RouteAttribute::Destination(to.into()));
        if let Some(from) = from {
            message.header.source_prefix_length = bits;
            message.attributes.push(RouteAttribute::Source(from.into()));
        }
        for reply in self.request(GetRoute(message), 0)? {
            for attribute in
                RouteMessageBuffer::new_checked(&reply[..]).map_err(garbled)?.attributes()
            {
                let attribute = attribute.map_err(garbled)?;
                if attribute.kind() == libc::RTA_OIF {
                    return Ok(attribute.value().try_into().ok().map(u32::from_ne_bytes));
                }
            }
        }
        Ok(None)
    }
}
