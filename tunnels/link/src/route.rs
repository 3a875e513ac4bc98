//! The ways by which a link's packets can travel.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::NodeId;

/// One of a node's UDP sockets in a network.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SocketNo(pub u32);

impl SocketNo {
    /// The socket on the network's port. Any other was opened for a birthday search or a lane.
    pub const MAIN: SocketNo = SocketNo(0);

    /// Moves on to the next number that is not the main socket's, and returns it.
    pub fn advance(&mut self) -> SocketNo {
        self.0 = self.0.checked_add(1).unwrap_or(1);
        *self
    }
}

/// Where packets go, or where they came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Between a socket of this node and a UDP address.
    Direct {
        /// The far end.
        remote: SocketAddr,
        /// This end, where the host's choice will not do.
        local: Option<IpAddr>,
        /// The socket.
        socket: SocketNo,
    },
    /// Through this node's allocation on a TURN server.
    Turn {
        /// The far end, as the server sees it.
        remote: SocketAddr,
    },
    /// Inside the links that both ends have with another member.
    Member {
        /// That member.
        carrier: NodeId,
        /// The far end.
        peer: NodeId,
    },
}

/// How a link runs at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Course {
    /// Where its packets are sent.
    pub route: Route,
    /// Whether they pass a relay. A direct route may lead to the far end's TURN server.
    pub is_relayed: bool,
    /// The address of this node's main socket, as the far end sees it.
    pub seen_as: Option<SocketAddr>,
}

impl Route {
    /// From the main socket, and the address that the host chooses.
    pub fn to(remote: SocketAddr) -> Route {
        Route::Direct { remote, local: None, socket: SocketNo::MAIN }
    }

    /// The address to which a socket of this node sends, if the route is direct.
    pub fn direct_remote(self) -> Option<SocketAddr> {
        if let Route::Direct { remote, .. } = self { Some(remote) } else { None }
    }

    /// Whether a member carries it.
    pub fn is_carried(self) -> bool {
        matches!(self, Route::Member { .. })
    }

    /// An address that stands for the far end. QUIC knows a link by that of its first route for
    /// good. A carried route has one in the discard prefix of RFC 6666.
    pub fn nominal(self) -> SocketAddr {
        match self {
            Route::Direct { remote, .. } | Route::Turn { remote } => remote,
            Route::Member { peer, .. } => {
                (Ipv6Addr::from_bits(0x100 << 112 | u128::from(peer.0)), 1).into()
            }
        }
    }
}

impl From<Route> for Course {
    /// All that is known of a route before it has been probed.
    fn from(route: Route) -> Course {
        Course { route, is_relayed: route.direct_remote().is_none(), seen_as: None }
    }
}

impl fmt::Display for Route {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Route::Direct { remote, .. } => write!(out, "{remote}"),
            Route::Turn { remote } => write!(out, "{remote} through TURN"),
            Route::Member { carrier, peer } => write!(out, "{peer} through {carrier}"),
        }
    }
}
