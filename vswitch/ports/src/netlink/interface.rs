//! Finding, changing, making and deleting interfaces.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, GetLink, NewLink, SetLink};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
    LinkMessageBuffer,
};
use vswitch_packet::Mac;

use super::{Netlink, garbled};

/// What the kernel says of an interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// Its index, which is new if it is deleted and made again.
    pub index: u32,
    /// Its address, if it is an Ethernet interface.
    pub mac: Option<Mac>,
    /// Its MTU.
    pub mtu: u32,
    /// Whether it is up and has a carrier.
    pub running: bool,
    /// Its description.
    pub alias: String,
}

/// A change to an interface.
#[derive(Clone, Copy, Debug)]
pub enum Setting<'a> {
    /// Bring it up.
    Up,
    /// Set its Ethernet address.
    Mac(Mac),
    /// Set its MTU.
    Mtu(u32),
    /// Set its description.
    Alias(&'a str),
}

pub(super) fn numbered(index: u32) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message
}

fn named(name: &str) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.to_owned()));
    message
}

fn parse(reply: &[u8]) -> io::Result<Interface> {
    let message = LinkMessageBuffer::new_checked(reply).map_err(garbled)?;
    let mut interface = Interface {
        index: message.link_index(),
        running: message.flags() & libc::IFF_LOWER_UP as u32 != 0,
        ..Interface::default()
    };
    for attribute in LinkMessageBuffer::new(reply).attributes() {
        let attribute = attribute.map_err(garbled)?;
        let value = attribute.value();
        match attribute.kind() {
            libc::IFLA_ADDRESS if message.link_layer_type() == libc::ARPHRD_ETHER => {
                interface.mac = value.try_into().ok().map(Mac);
            }
            libc::IFLA_MTU => interface.mtu = value.try_into().map_or(0, u32::from_ne_bytes),
            libc::IFLA_IFALIAS => {
                interface.alias = String::from_utf8_lossy(value).trim_end_matches('\0').to_owned();
            }
            _ => {}
        }
    }
    Ok(interface)
}

impl Netlink {
    /// The interface with this name, if there is one.
    pub fn interface(&mut self, name: &str) -> io::Result<Option<Interface>> {
        if name.len() >= libc::IFNAMSIZ {
            return Ok(None);
        }
        match self.request(GetLink(named(name)), 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            replies => replies?.first().map(|reply| parse(reply)).transpose(),
        }
    }

    /// Changes an interface.
    pub fn set(&mut self, index: u32, settings: &[Setting<'_>]) -> io::Result<()> {
        let mut message = numbered(index);
        for setting in settings {
            match *setting {
                Setting::Up => {
                    (message.header.flags, message.header.change_mask) =
                        (LinkFlags::Up, LinkFlags::Up);
                }
                Setting::Mac(mac) => message.attributes.push(LinkAttribute::Address(mac.0.into())),
                Setting::Mtu(mtu) => message.attributes.push(LinkAttribute::Mtu(mtu)),
                Setting::Alias(alias) => {
                    message.attributes.push(LinkAttribute::IfAlias(alias.into()))
                }
            }
        }
        self.request(SetLink(message), 0).map(drop)
    }

    /// Deletes an interface.
    pub fn delete(&mut self, index: u32) -> io::Result<()> {
        self.request(DelLink(numbered(index)), 0).map(drop)
    }

    /// Makes a veth pair with one end here and the other in the namespace `elsewhere`.
    pub fn add_veth(
        &mut self,
        name: &str,
        peer: &str,
        elsewhere: BorrowedFd<'_>,
    ) -> io::Result<()> {
        let (mut message, mut peer) = (named(name), named(peer));
        peer.attributes.push(LinkAttribute::NetNsFd(elsewhere.as_raw_fd()));
        message.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer))),
        ]));
        self.request(NewLink(message), NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }
}
