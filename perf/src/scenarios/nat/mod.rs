//! Two sites behind NATs, in the lab's small Internet.

pub mod grid;
pub mod roaming;
pub mod streams;
mod watch;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use vswitch_lab::{Coturn, Internet, Nat, Process, Site};

use self::watch::Watch;
use crate::subjects::{Program, Rendezvous, Traverse};
use crate::trial::Trial;

const TOOLS: &[Program] = &[
    Program { name: "nft", package: "nftables" },
    Program { name: "conntrack", package: "conntrack" },
    Program { name: "turnserver", package: "coturn" },
    crate::stream::TOOLS[0],
    crate::stream::TOOLS[1],
];

/// How long two sites have to connect, and to become direct.
const TIME_LIMIT: Duration = Duration::from_secs(30);

/// What brings the sites together.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Help {
    /// A member that anyone can reach, and a TURN server too if a site blocks UDP.
    Member,
    /// Only a TURN server.
    Turn,
}

/// Two sites, the second of which has begun to enter the network.
struct Pair {
    sites: [Site; 2],
    rendezvous: Rendezvous,
    watch: Watch,
}

impl Pair {
    fn start(trial: &Trial, traverse: Traverse, nats: [Nat; 2], help: Help) -> Result<Self> {
        let internet = Internet::new(trial.lab)?;
        let sites = [internet.site("a", nats[0])?, internet.site("b", nats[1])?];
        let needs_turn = help == Help::Turn || nats.contains(&Nat::Blocking);
        let turn = needs_turn.then(|| Coturn::start(&internet, Coturn::ACCOUNT)).transpose()?;
        let rendezvous = Rendezvous {
            member: (help == Help::Member).then(|| internet.server("p")).transpose()?,
            turn: turn.as_ref().map(Coturn::url),
            hosts: sites.each_ref().map(|site| site.host.clone()),
        };
        let enter = traverse(trial, &rendezvous)?;
        let watch = Watch::new(&sites)?;
        enter()?;
        Ok(Self { sites, rendezvous, watch })
    }

    /// The same with a member, once the sites are connected in the way that `is_direct` says.
    fn joined(trial: &Trial, traverse: Traverse, nats: [Nat; 2], is_direct: bool) -> Result<Self> {
        let (mut pair, end) =
            (Self::start(trial, traverse, nats, Help::Member)?, Instant::now() + TIME_LIMIT);
        pair.watch
            .until(end, |it| if is_direct { it.direct() } else { it.connected() }.is_some())?;
        ensure!(pair.watch.connected().is_some(), "the sites did not connect");
        ensure!(
            pair.watch.direct().is_some() == is_direct,
            "the path is not of the kind to be measured"
        );
        Ok(pair)
    }

    /// The subject's processes.
    fn daemons(&self) -> Vec<Process> {
        let hosts =
            self.rendezvous.hosts.iter().chain(self.rendezvous.member.iter().map(|it| &it.0));
        hosts.flat_map(|host| host.processes()).collect()
    }
}
