//! A small Internet, with sites behind real NATs.
//!
//! ```text
//! a: 192.168.1.2 ── a-router ──┐          ┌── p: 11.0.2.2
//!                   11.0.0.2   ├── core ──┤
//! b: 192.168.1.2 ── b-router ──┘          └── turn: 11.0.3.2
//!                   11.0.1.2
//! ```
//!
//! Every site has the same private subnet. The outside addresses are not those set aside for
//! examples, because miniupnpd maps no ports on those. Nothing leads out of the lab.

mod nat;
mod servers;

use std::sync::atomic::{AtomicU8, Ordering};

pub use self::nat::Nat;
pub use self::servers::Coturn;
use crate::error::Result;
use crate::{Host, Lab};

const FORWARDING: &str = "echo 1 > /proc/sys/net/ipv4/ip_forward";

/// The router between all sites and servers.
#[derive(Debug)]
pub struct Internet<'a> {
    lab: &'a Lab,
    /// That router. Its device to each neighbour has that one's name.
    pub core: Host,
    subnets: AtomicU8,
}

/// A LAN behind a router.
#[derive(Debug)]
pub struct Site {
    /// The outermost router, whose device `wan` leads to the core.
    pub router: Host,
    /// The router whose bridge `lan` is the LAN. It is another only behind a double NAT.
    pub gateway: Host,
    /// The first host, whose `eth0` has [`Site::inside`]`(2)`.
    pub host: Host,
    /// The address that the site's packets have on the Internet.
    pub outside: String,
    lan: String,
}

impl<'a> Internet<'a> {
    /// Makes the core.
    pub fn new(lab: &'a Lab) -> Result<Self> {
        let core = lab.host("core")?;
        core.sh(FORWARDING)?;
        Ok(Self { lab, core, subnets: AtomicU8::new(0) })
    }

    /// Adds a host that anyone can reach, and returns it with its address. Its device is `wan`.
    pub fn server(&self, name: &str) -> Result<(Host, String)> {
        let (host, subnet) = (self.lab.host(name)?, self.subnets.fetch_add(1, Ordering::Relaxed));
        plug((&self.core, name), (&host, "wan"), &format!("11.0.{subnet}"))?;
        Ok((host, format!("11.0.{subnet}.2")))
    }

    /// Adds a site, whose first host has this name.
    pub fn site(&self, name: &str, nat: Nat) -> Result<Site> {
        let (router, mut outside) = self.server(&format!("{name}-router"))?;
        let mut lan = "192.168.1".to_owned();
        let gateway = match nat {
            Nat::Double => {
                let gateway = self.lab.host(&format!("{name}-gateway"))?;
                plug((&router, "lan"), (&gateway, "wan"), "100.64.0")?;
                nat.install(&gateway)?;
                gateway
            }
            Nat::None => {
                lan = subnet_of(&outside).replacen("11.0", "11.1", 1);
                self.core.sh(&format!("ip route add {lan}.0/24 via {outside}"))?;
                outside = format!("{lan}.2");
                router.clone()
            }
            _ => router.clone(),
        };
        nat.install(&router)?;
        gateway.sh(&format!("ip link add lan up type bridge; ip addr add {lan}.1/24 dev lan"))?;
        let site = Site { router, gateway, host: self.lab.host(name)?, outside, lan };
        site.admit(&site.host, 2)?;
        Ok(site)
    }
}

/// The first three numbers of an address.
fn subnet_of(address: &str) -> &str {
    address.rsplit_once('.').map_or("", |(prefix, _)| prefix)
}

/// Cables a host to its default router, in the subnet that starts with `prefix`.
fn plug((router, port): (&Host, &str), (host, device): (&Host, &str), prefix: &str) -> Result<()> {
    router.cable(port, host, device)?;
    router.address(port, &format!("{prefix}.1/24"))?;
    host.sh(&format!("ip addr add {prefix}.2/24 dev {device}; ip route add default via {prefix}.1"))
        .map(drop)
}

impl Site {
    /// The address on the LAN that ends in `number`.
    pub fn inside(&self, number: u8) -> String {
        format!("{}.{number}", self.lan)
    }

    /// Puts a host on the LAN, by a device `eth0`.
    pub fn admit(&self, host: &Host, number: u8) -> Result<()> {
        self.gateway.cable(host.name(), host, "eth0")?;
        self.gateway.sh(&format!("ip link set dev {} master lan", host.name()))?;
        self.give_address(host, number)
    }

    /// Gives a host on the LAN this address instead of any other, as DHCP would.
    pub fn give_address(&self, host: &Host, number: u8) -> Result<()> {
        let (own, gateway) = (self.inside(number), self.inside(1));
        host.sh(&format!("ip -4 addr flush dev eth0; ip addr add {own}/24 dev eth0; ip route add default via {gateway}")).map(drop)
    }

    /// Gives the outermost router an outside address that ends in `number`, as an ISP would.
    pub fn renumber(&mut self, number: u8) -> Result<()> {
        let prefix = subnet_of(&self.outside).to_owned();
        self.outside = format!("{prefix}.{number}");
        self.router.sh(&format!("ip -4 addr flush dev wan; ip addr add {}/24 dev wan; ip route add default via {prefix}.1", self.outside))?;
        self.forget()
    }

    /// Has the outermost NAT forget every mapping.
    pub fn forget(&self) -> Result<()> {
        self.router.sh("conntrack --flush").map(drop)
    }
}
