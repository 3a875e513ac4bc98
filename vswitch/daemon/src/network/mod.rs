//! The networks that this node is in: joins each [`Overlay`] to its sockets, workers and rows.

mod actions;
mod admin;
mod announce;
mod enter;
mod guest;
mod inquiry;
mod keys;
mod leases;
mod nat;
mod node;
mod patient;
mod pop;
mod routes;
mod socket;

use std::collections::BTreeMap;

use vswitch_api::{Error, Kind};
use vswitch_workers::NetworkId;

pub use self::enter::Joined;
pub use self::nat::{Lookups, MapState, TurnState, sightings};
pub use self::node::Node;
pub use self::routes::Heading;
pub use self::socket::{Binder, Resolved};

/// Every network's node. One that is leaving stays here for a moment, but has no name any more.
#[derive(Default)]
pub struct Nodes {
    all: BTreeMap<NetworkId, Node>,
    last_id: NetworkId,
}

impl Nodes {
    /// Gives the node a new ID, by which workers know it.
    pub fn insert(&mut self, mut node: Node) -> &mut Node {
        self.last_id += 1;
        node.id = self.last_id;
        self.all.entry(node.id).or_insert(node)
    }

    pub fn get(&self, name: &str) -> Result<&Node, Error> {
        let missing = || Error::missing("network", name, self.current().map(Node::name));
        self.current().find(|node| node.name() == name).ok_or_else(missing)
    }

    /// The name of the only network.
    pub fn sole(&self) -> Result<&str, Error> {
        match self.current().map(Node::name).collect::<Vec<_>>()[..] {
            [name] => Ok(name),
            [] => {
                Err(Kind::NotFound.because("this node is in no network; create or join one first"))
            }
            ref all => {
                Err(Kind::Invalid.because(format!("name one of the networks: {}", all.join(", "))))
            }
        }
    }

    pub fn get_mut(&mut self, name: &str) -> Result<&mut Node, Error> {
        let id = self.get(name)?.id;
        Ok(self.at(id))
    }

    /// The node with this ID, unless it has gone or is going.
    pub fn by_id(&mut self, id: NetworkId) -> Option<&mut Node> {
        self.all.get_mut(&id).filter(|node| node.leaving.is_none())
    }

    fn at(&mut self, id: NetworkId) -> &mut Node {
        self.all.get_mut(&id).expect("a node is removed only by the code that holds its ID")
    }

    /// Those that are not leaving.
    pub fn current(&self) -> impl Iterator<Item = &Node> {
        self.iter().filter(|node| node.leaving.is_none())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Node> {
        self.all.values()
    }

    fn ids(&self) -> Vec<NetworkId> {
        self.all.keys().copied().collect()
    }
}
