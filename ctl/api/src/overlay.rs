//! ovstack's operations, with which a control plane outside the daemon builds an overlay.
//!
//! Each acts on one application of one network. Application 0 is the ring, which fills its own
//! tables: only its locators can be changed. Those from 240 are the other built-in routings, and can
//! only be read. A node ID is 16 hexadecimal digits, or fewer after `0x`;
//! a member's name stands for the ID in its certificate.

use std::net::IpAddr;

/// Declares operations, each of which first names a network and an application.
macro_rules! operations {
    ($($(#[$about:meta])* $name:ident { $($fields:tt)* })*) => {parameters! {$(
        $(#[$about])*
        pub struct $name {
            /// The network.
            #[arg(value_name = "NET")]
            pub network: String,
            /// The application's number, from 0 to 255.
            pub application: u8,
            $($fields)*
        }
    )*}};
}

operations! {
    /// Sets this node's ID in an application (NODE_ID_SET).
    IdSet {
        /// The ID.
        pub id: String,
    }

    /// Shows this node's ID in an application (NODE_ID_GET).
    IdGet {}

    /// Adds one of this node's own locators, or changes its weight (LOCATOR_ADD).
    LocatorAdd {
        /// An IP address of this host.
        #[schemars(with = "IpAddr")]
        pub address: String,
        /// Its share of the flows, from 1 to 255. 1 by default.
        #[arg(long, value_name = "N")]
        pub weight: Option<u8>,
    }

    /// Removes one of this node's own locators (LOCATOR_DEL).
    LocatorDel {
        /// Its address.
        #[schemars(with = "IpAddr")]
        pub address: String,
    }

    /// Lists this node's own locators (LOCATOR_GET).
    LocatorGet {}

    /// Adds a locator of an adjacent node to the LIB, or changes its weight (NODE_ADD).
    NodeAdd {
        /// The node's ID.
        pub id: String,
        /// Its IP address, with a port unless that is the same as this node's. A member must answer there.
        pub address: String,
        /// The locator's share of the flows, from 1 to 255. 1 by default.
        #[arg(long, value_name = "N")]
        pub weight: Option<u8>,
    }

    /// Removes a locator of an adjacent node from the LIB (NODE_DEL).
    NodeDel {
        /// The node's ID.
        pub id: String,
        /// The locator's address. By default, all of them.
        pub address: Option<String>,
    }

    /// Lists the LIB (NODE_GET).
    NodeGet {}

    /// Adds a route to the RIB (ROUTE_ADD). Frames are copied to each next hop of a destination.
    RouteAdd {
        /// The ID of a node or a group.
        pub destination: String,
        /// The ID of an adjacent node, or this node's own to deliver here.
        pub next_hop: String,
        /// Routes every ID from the destination up to the start of the next range.
        #[arg(long)]
        #[serde(default)]
        pub range: bool,
    }

    /// Removes a route from the RIB (ROUTE_DEL).
    RouteDel {
        /// The ID of a node or a group.
        pub destination: String,
        /// The next hop. By default, all of them.
        pub next_hop: Option<String>,
        /// Removes the range that starts at the destination.
        #[arg(long)]
        #[serde(default)]
        pub range: bool,
    }

    /// Lists the RIB (ROUTE_GET).
    RouteGet {}
}

reports! {
    /// This node's ID in an application.
    pub struct OwnId {
        /// The ID.
        pub id: String,
    }

    /// One of this node's own locators.
    pub struct OwnLocator {
        /// Its IP address.
        pub address: String,
        /// Its share of the flows.
        pub weight: u8,
    }

    /// An entry of the LIB.
    pub struct NodeLocator {
        /// The adjacent node.
        pub id: String,
        /// The locator's address and port.
        pub address: String,
        /// Its share of the flows.
        pub weight: u32,
        /// Whether a link to it is up.
        pub alive: bool,
        /// The bytes of the frames sent over that link.
        pub tx_bytes: u64,
        /// Why no link is up.
        pub error: Option<String>,
    }

    /// An entry of the RIB.
    pub struct Route {
        /// The destination, or the first ID of a range.
        pub destination: String,
        /// The next hop.
        pub next_hop: String,
        /// Whether it covers the IDs up to the next range. An exact entry comes before any range.
        pub range: bool,
    }
}
