//! Links through NATs. `vswitch_lab::Internet` draws the topology.

mod check;
mod mapping;
mod paths;
mod punching;
mod relays;
mod turn;

use std::cell::Cell;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::{Value, json};
use vswitch_lab::{
    Host, Internet, Lab, Nat, PATIENCE, Ping, Result, Site, Switch, Traffic, until, until_within,
};

use crate::rigs::*;

/// A member of the network `lab`, under the name of its host.
struct Member {
    host: Host,
    switch: Switch,
    address: String,
}

struct World<'a> {
    internet: Internet<'a>,
    /// The options of every `vswitch run`.
    arguments: String,
    members: Cell<u8>,
}

/// `p`, which anyone can call, and `a` and `b` at two sites.
struct Trio {
    p: Member,
    a: Member,
    b: Member,
    sites: [Site; 2],
}

impl<'a> World<'a> {
    fn new(lab: &'a Lab) -> Result<Self> {
        Ok(Self {
            internet: Internet::new(lab)?,
            arguments: "--cores none".into(),
            members: Cell::new(0),
        })
    }

    /// Starts a daemon that joins with a token from `admin`, or else founds the network.
    fn enrol(&self, host: &Host, admin: Option<&Member>, options: &str) -> Result<Member> {
        let switch = Switch::start_with(host, &self.arguments)?;
        let address = format!("10.99.0.{}", self.members.replace(self.members.get() + 1) + 1);
        let verb =
            admin.map_or(Ok("create lab".to_owned()), |it| Ok(format!("join {}", it.token()?)))?;
        switch
            .cli(&format!("net {verb} --name {} --address {address}/24 {options}", host.name()))?;
        Ok(Member { host: host.clone(), switch, address })
    }

    fn public(&self, name: &str, admin: Option<&Member>) -> Result<Member> {
        self.enrol(&self.internet.server(name)?.0, admin, "")
    }

    fn sites(&self, [a, b]: [Nat; 2]) -> Result<[Site; 2]> {
        Ok([self.internet.site("a", a)?, self.internet.site("b", b)?])
    }

    fn trio(&self, nats: [Nat; 2]) -> Result<Trio> {
        self.trio_at(self.sites(nats)?, "")
    }

    fn trio_at(&self, sites: [Site; 2], options: &str) -> Result<Trio> {
        let p = self.public("p", None)?;
        let [a, b] = sites.each_ref().map(|site| self.enrol(&site.host, Some(&p), options));
        Ok(Trio { a: a?, b: b?, p, sites })
    }

    /// Has the core drop what `rule` matches, in place of what it dropped before.
    fn filter(&self, rule: &str) -> Result<()> {
        let chain = format!("chain onward {{ type filter hook forward priority 0; {rule}; }}");
        self.internet
            .core
            .sh(&format!("nft 'flush ruleset; table inet core {{ {chain}; }}'"))
            .map(drop)
    }
}

impl Member {
    fn token(&self) -> Result<String> {
        Ok(self.switch.cli("net invite lab")?.trim().to_owned())
    }

    fn peer(&self, other: &Member) -> Result<Value> {
        let peers = self.switch.ask("peer.list", json!({"network": "lab"}))?;
        Ok(items(&peers)
            .iter()
            .find(|it| it["name"] == other.host.name())
            .cloned()
            .unwrap_or_default())
    }

    /// Waits until both ends call their link `direct` or `relayed`.
    fn until_link(&self, other: &Member, link: &str) -> Result<()> {
        self.until_link_within(PATIENCE, other, link)
    }

    fn until_link_within(&self, limit: Duration, other: &Member, link: &str) -> Result<()> {
        let what =
            format!("the link of {} and {} to be {link}", self.host.name(), other.host.name());
        until_within(limit, &what, || {
            Ok((self.peer(other)?["link"] == link && other.peer(self)?["link"] == link)
                .then_some(()))
        })
    }

    /// Waits until `net check` gives this reason for a peer, and returns what it says of it.
    fn until_hindered(&self, other: &Member, reason: &str) -> Result<Value> {
        until(&format!("`net check` to say {reason}"), || {
            let report = self.switch.json("net check")?;
            let is_it = |it: &&Value| it["name"] == other.host.name() && it["reason"] == reason;
            Ok(items(&report["peers"]).iter().find(is_it).cloned())
        })
    }

    fn traffic(&self, to: &Member) -> Result<Traffic> {
        Traffic::new(&self.host, &to.host, &format!("{}:80", to.address))
    }

    /// Full frames cross whole, and a stream intact.
    fn assert_reaches(&self, to: &Member) -> Result<()> {
        self.host.reach(&to.address)?;
        let full = Ping { payload: 1472, whole: true, ..Ping::default() };
        assert!(!full.send(&self.host, &to.address)?.is_empty());
        self.traffic(to)?.tcp(4 * MIB).map(drop)
    }

    fn logged(&self, text: &str) -> usize {
        self.switch.process().log().matches(text).count()
    }
}

/// A block crosses an open connection in each direction.
fn assert_alive((near, far): &(TcpStream, TcpStream)) {
    for (mut from, mut to) in [(near, far), (far, near)] {
        let mut arrived = [0; 8000];
        to.set_read_timeout(Some(PATIENCE)).unwrap();
        from.write_all(&[7; 8000]).unwrap();
        to.read_exact(&mut arrived).unwrap();
        assert_eq!(arrived, [7; 8000]);
    }
}
