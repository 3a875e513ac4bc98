//! Many nodes in one network.
//!
//! ```text
//! n0: 10.98.0.2 ──┐
//! n1: 10.98.1.2 ──┼── router          inside the network, node i is 10.99.0.(i + 1)
//! n2: 10.98.2.2 ──┘
//! ```
//!
//! A router joins them, and not a bridge, because all namespaces share one neighbour table of 1,024
//! entries, which the links of 128 nodes on one LAN would overflow.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::emulator::{Conditions, Emulator};
use crate::error::{Error, Result};
use crate::{Host, Lab, Launch, Switch, wait};

/// Links that are no longer wanted linger for less than this.
const QUIET: Duration = Duration::from_secs(3);
const SETTLE_LIMIT: Duration = Duration::from_secs(120);

/// Machines round a router. Their network is called `lab`.
#[derive(Debug)]
pub struct Cluster<'a> {
    lab: &'a Lab,
    binary: PathBuf,
    /// The host between all the others. Its device to each has that one's name.
    pub router: Host,
    /// The machines, whether or not they have joined. The first is the founder.
    pub nodes: Vec<Node>,
}

/// One machine of a [`Cluster`].
#[derive(Debug)]
pub struct Node {
    /// Its name, as a host and as a member.
    pub name: String,
    /// Its host, which reaches the router by `eth0`.
    pub host: Host,
    /// Its daemon.
    pub switch: Switch,
    /// The address of `eth0`.
    pub underlay: String,
    /// The address that it asks for in the network.
    pub address: String,
}

impl<'a> Cluster<'a> {
    /// Makes the router, and no machines.
    pub fn new(lab: &'a Lab, binary: &Path) -> Result<Self> {
        let router = lab.host("router")?;
        router.sh("echo 1 > /proc/sys/net/ipv4/ip_forward")?;
        Ok(Self { lab, binary: binary.to_owned(), router, nodes: Vec::new() })
    }

    /// Adds a machine whose daemon is in no network, and returns its index.
    pub fn add_machine(&mut self) -> Result<usize> {
        self.add_prepared(|_| Ok(()))
    }

    /// The same, after `prepare` has changed the host or the way that its daemon starts.
    pub fn add_prepared(
        &mut self,
        prepare: impl FnOnce(&mut Launch) -> Result<()>,
    ) -> Result<usize> {
        let index = self.nodes.len();
        let (name, underlay) = (format!("n{index}"), format!("10.98.{index}.2"));
        let host = self.lab.host(&name)?;
        // Each new interface would flood its router solicitations and multicast reports.
        host.sh("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")?;
        self.router.cable(&name, &host, "eth0")?;
        self.router.address(&name, &format!("10.98.{index}.1/24"))?;
        host.address("eth0", &format!("{underlay}/24"))?;
        host.sh(&format!("ip route add 10.98.0.0/16 via 10.98.{index}.1"))?;
        let mut launch = Launch::new(&host, &self.binary);
        prepare(&mut launch)?;
        let (switch, address) = (launch.start()?, format!("10.99.0.{}", index + 1));
        self.nodes.push(Node { name, host, switch, underlay, address });
        Ok(index)
    }

    /// A token from the founder, for one node.
    pub fn token(&self) -> Result<String> {
        Ok(self.nodes[0].switch.cli("net invite lab")?.trim().to_owned())
    }

    /// Has a machine found the network if it is the first, or else join it.
    pub fn enrol(&self, index: usize) -> Result<()> {
        let Node { name, switch, address, .. } = &self.nodes[index];
        let verb = match index {
            0 => "create lab".to_owned(),
            _ => format!("join {}", self.token()?),
        };
        switch.cli(&format!("net {verb} --name {name} --address {address}/24")).map(drop)
    }

    /// Adds `count` members, one after the other, and gives each these options of `net set`.
    pub fn grow(&mut self, count: usize, settings: &str) -> Result<()> {
        for _ in 0..count {
            let index = self.add_machine()?;
            self.enrol(index)?;
            if !settings.is_empty() {
                self.nodes[index].switch.cli(&format!("net set lab {settings}"))?;
            }
        }
        Ok(())
    }

    /// Takes the traffic between two machines off the router, and over an emulated cable.
    pub fn bypass(&self, [one, other]: [usize; 2], conditions: Conditions) -> Result<Emulator> {
        let (one, other) = (&self.nodes[one], &self.nodes[other]);
        let cable =
            Emulator::new((&one.host, &other.name), (&other.host, &one.name), conditions, 1)?;
        for (near, Node { name, host, underlay, .. }) in [(one, other), (other, one)] {
            // A fixed neighbour entry, so that the path works again the moment the cable does.
            let (mac, source) = (host.mac(&near.name)?, &near.underlay);
            near.host.sh(&format!(
                "ip neigh add {underlay} lladdr {mac} dev {name}
                 ip route add {underlay} dev {name} src {source}"
            ))?;
        }
        Ok(cable)
    }

    /// The machines whose daemons run.
    pub fn running(&self) -> Vec<&Node> {
        self.nodes.iter().filter(|node| node.is_running()).collect()
    }

    /// Waits until every running node has links, and no link has come or gone for a while.
    pub fn settle(&self) -> Result<()> {
        let (mut since, mut before) = (Instant::now(), Vec::new());
        wait::until_within(SETTLE_LIMIT, "the links to stop changing", || {
            let now =
                self.running().into_iter().map(Node::neighbours).collect::<Result<Vec<_>>>()?;
            if now != before || now.iter().any(BTreeSet::is_empty) {
                (since, before) = (Instant::now(), now);
            }
            Ok((since.elapsed() > QUIET).then_some(()))
        })
    }

    /// The running machines, in the order of their IDs.
    pub fn ring(&self) -> Result<Vec<usize>> {
        let running = self.nodes.iter().enumerate().filter(|(_, node)| node.is_running());
        let ids = running.map(|(index, node)| Ok((node.network()?["id"].to_string(), index)));
        let mut ring = ids.collect::<Result<Vec<_>>>()?;
        ring.sort();
        Ok(ring.into_iter().map(|(_, index)| index).collect())
    }

    /// The first two running nodes that have a path of at least `hops` links.
    pub fn pair_apart(&self, hops: u64) -> Result<(&Node, &Node)> {
        let nodes = self.running();
        for (from, to) in nodes.iter().flat_map(|from| nodes.iter().map(move |to| (*from, *to))) {
            if from.hops_to(to)? >= Some(hops) {
                return Ok((from, to));
            }
        }
        Err(Error::Unexpected(format!("no two nodes are {hops} links apart")))
    }
}

impl Node {
    /// Its entry in `net list`.
    pub fn network(&self) -> Result<Value> {
        Ok(self.switch.ask("net.list", json!({}))?[0].take())
    }

    /// Its entry for another member in `peer list --all`, or null.
    pub fn peer(&self, name: &str) -> Result<Value> {
        Ok(self.peers()?.into_iter().find(|peer| peer["name"] == name).unwrap_or_default())
    }

    /// The names of the members that it has a link with.
    pub fn neighbours(&self) -> Result<BTreeSet<String>> {
        let linked = self.peers()?.into_iter().filter(|peer| peer["link"] != "none");
        Ok(linked.filter_map(|peer| Some(peer["name"].as_str()?.to_owned())).collect())
    }

    /// Its first entry for another member in `route list`, or null.
    pub fn route_to(&self, other: &Node) -> Result<Value> {
        let routes = self.switch.ask("route.list", json!({}))?;
        let mut all = routes.as_array().into_iter().flatten();
        Ok(all.find(|route| route["name"] == *other.name).cloned().unwrap_or_default())
    }

    /// Whether its frames for another member are sent by way of these.
    pub fn goes_via(&self, stops: &[&Node], other: &Node) -> Result<bool> {
        let names: Vec<_> = stops.iter().map(|stop| &stop.name).collect();
        Ok(self.route_to(other)?["path"]["via"] == json!(names))
    }

    /// The links that a probe crosses to another node, if it gets there and its answer back.
    pub fn hops_to(&self, other: &Node) -> Result<Option<u64>> {
        let probe = json!({"network": "lab", "node": other.name});
        let echo = self.switch.control()?.call("net.ping", probe)?["result"].take();
        Ok(echo["hops"].as_u64().filter(|_| echo["outcome"] == "reached"))
    }

    fn is_running(&self) -> bool {
        self.switch.process().check_running().is_ok()
    }

    fn peers(&self) -> Result<Vec<Value>> {
        let peers = self.switch.ask("peer.list", json!({"network": "lab", "all": true}))?;
        Ok(peers.as_array().cloned().unwrap_or_default())
    }
}
