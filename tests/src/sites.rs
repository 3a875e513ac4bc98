//! Sites as the tunnelless paper's Figures 3 and 6 have them, numbered from 1.
//!
//! ```text
//! host 172.16.n.8 ── lan :br0: wan ── lan: router 172.16.n.1 ══ every other router
//!                   PoP 172.16.n.254
//! ```
//!
//! Each also has the same in `fd00:n::/64`. The routers filter strictly by reverse path. The network's
//! own links run from the bridges' host interfaces, 172.16.n.253, over the same routers.

use std::path::Path;

use crate::emulator::{Conditions, Emulator};
use crate::error::Result;
use crate::{Host, Lab, Launch, Switch};

const REVERSE_PATH: &str = "
    echo 1 > /proc/sys/net/ipv4/ip_forward
    echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
    echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter
    nft 'add table inet isp; add chain inet isp forward { type filter hook forward priority 0; }'
    nft 'add chain inet isp check { type filter hook prerouting priority 0; }'
    nft 'add rule inet isp check ip6 saddr fd00::/16 fib saddr . iif oif missing drop'";

/// One site. Its PoP is called `s` and its number.
#[derive(Debug)]
pub struct PopSite {
    /// Its number.
    pub number: usize,
    /// Its ISP's router. The device to another router has that one's name.
    pub router: Host,
    /// The host on its LAN, whose device is `eth0`.
    pub host: Host,
    /// Its daemon, in the network `lab`.
    pub switch: Switch,
}

impl PopSite {
    /// Makes so many sites, of which the first is the admin. Each daemon runs with these arguments.
    pub fn many(lab: &Lab, binary: &Path, count: usize, arguments: &str) -> Result<Vec<PopSite>> {
        let mut sites: Vec<PopSite> = Vec::new();
        for number in 1..=count {
            let site = PopSite::new(lab, binary, number, arguments)?;
            for other in &sites {
                site.router.cable(other.router.name(), &other.router, site.router.name())?;
                site.route_to(other, other.router.name(), 0)?;
                other.route_to(&site, site.router.name(), 0)?;
            }
            let verb = match sites.first() {
                Some(admin) => format!("join {}", admin.switch.cli("net invite lab")?.trim()),
                None => "create lab".to_owned(),
            };
            site.switch.configure(&format!(
                "net {verb} --name s{number} --address 10.99.0.{number}/24 --listen 172.16.{number}.253:7447
                 pop add lab --bridge br0 --uplink wan --address 172.16.{number}.254,fd00:{number}::254 \
                     --gateway 172.16.{number}.1,fd00:{number}::1 --subnet 172.16.{number}.0/24,fd00:{number}::/64"
            ))?;
            sites.push(site);
        }
        Ok(sites)
    }

    fn new(lab: &Lab, binary: &Path, number: usize, arguments: &str) -> Result<PopSite> {
        let [router, pop, host] = ["r", "s", "h"].map(|kind| lab.host(&format!("{kind}{number}")));
        let (router, pop, host) = (router?, pop?, host?);
        for machine in [&router, &host] {
            machine.sh("echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")?;
        }
        router.sh(REVERSE_PATH)?;
        pop.cable("wan", &router, "lan")?;
        pop.cable("lan", &host, "eth0")?;
        let switch =
            Launch { arguments: arguments.to_owned(), ..Launch::new(&pop, binary) }.start()?;
        switch.configure("bridge add br0 \n port add br0 wan \n port add br0 lan")?;
        for (machine, device, last) in [(&router, "lan", 1), (&pop, "br0", 253), (&host, "eth0", 8)]
        {
            machine.address(device, &format!("172.16.{number}.{last}/24"))?;
            machine.address(device, &format!("fd00:{number}::{last}/64"))?;
        }
        for machine in [&pop, &host] {
            machine.sh(&format!("ip route add default via 172.16.{number}.1; ip route add default via fd00:{number}::1"))?;
        }
        Ok(PopSite { number, router, host, switch })
    }

    /// Has this router reach another site by a device. Each `cable` between two has its own subnets.
    fn route_to(&self, other: &PopSite, device: &str, cable: usize) -> Result<()> {
        let (own, far) = (self.number, other.number);
        let pair = 16 * own.min(far) + own.max(far);
        self.router.address(device, &format!("10.{cable}.{pair}.{own}/24"))?;
        self.router.address(device, &format!("fd01:{cable}:{pair}::{own}/64"))?;
        self.router.sh(&format!(
            "ip route replace 172.16.{far}.0/24 via 10.{cable}.{pair}.{far}
             ip route replace fd00:{far}::/64 via fd01:{cable}:{pair}::{far}"
        ))?;
        Ok(())
    }

    /// Takes the traffic between two sites' routers over an emulated cable.
    pub fn impair(&self, other: &PopSite, conditions: Conditions) -> Result<Emulator> {
        let [out, back] = [other, self].map(|site| format!("slow{}", site.number));
        let cable = Emulator::new((&self.router, &out), (&other.router, &back), conditions, 1)?;
        self.route_to(other, &out, 1)?;
        other.route_to(self, &back, 1)?;
        Ok(cable)
    }

    /// Has its router drop the packets that it would forward and that match this rule of nftables.
    pub fn filter(&self, rule: &str) -> Result<()> {
        self.router.sh(&format!("nft 'add rule inet isp forward {rule} drop'")).map(drop)
    }
}
