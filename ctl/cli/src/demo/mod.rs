//! `vswitch demo`: two nodes with a host behind each.
//!
//! The daemons are threads of this process, each in a namespace of its own, and are driven through
//! their control sockets. However the process ends, the kernel removes all but the scratch folder.

mod namespace;
mod traffic;

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use vswitch_api::flow::{FlowAdd, FlowDel, FlowList};
use vswitch_api::network::{NetCreate, NetInvite, NetJoin, PeerList};
use vswitch_api::port::PortAdd;
use vswitch_api::{Client, Method};
use vswitch_daemon::{Cores, Daemon, Options, RunError, Stopper};

use self::namespace::Namespace;
use self::traffic::Pinger;
use crate::session::print;

const NETWORK: &str = "demo";
const FAR_HOST: Ipv4Addr = Ipv4Addr::new(10, 99, 0, 12);
const RULE: &str = "priority=100,icmp,actions=drop";
const PINGS: u32 = 1000;
const STREAM_TIME: Duration = Duration::from_secs(3);
const TOPOLOGY: &str = "\
host 1 ---- node a ==== QUIC ==== node b ---- host 2
10.99.0.11  192.0.2.1          192.0.2.2  10.99.0.12
";

#[derive(Serialize)]
struct Figures {
    round_trip_p50_us: u64,
    round_trip_p99_us: u64,
    tcp_gbit_per_second: f64,
    pings_dropped_by_rule: u64,
}

/// Tells what is happening, unless only the figures are wanted.
struct Narrator {
    is_silent: bool,
}

impl Narrator {
    fn say(&self, text: &str) -> io::Result<()> {
        if self.is_silent { Ok(()) } else { writeln!(io::stdout(), "{text}") }
    }
}

struct Node {
    client: Client,
    stopper: Stopper,
    thread: Option<JoinHandle<Result<(), RunError>>>,
}

impl Node {
    fn start(namespace: &Namespace, folder: PathBuf) -> Result<Node> {
        let options = Options { cores: Cores::None, ..Options::new(folder.clone(), folder) };
        namespace.enter(|| {
            let daemon = Daemon::start(&options)?;
            let (client, stopper) = (Client::connect(&options.run_dir)?, daemon.stopper());
            Ok(Node { client, stopper, thread: Some(thread::spawn(|| daemon.run())) })
        })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stopper.stop();
        self.thread.take().map(JoinHandle::join);
    }
}

pub fn run(json: bool) -> Result<()> {
    namespace::isolate()?;
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let scratch = tempfile::Builder::new().prefix("vswitch-demo-").tempdir()?;
    let (folder, moved) = (scratch.path().to_owned(), scratch.path().with_extension("gone"));
    thread::spawn(move || {
        let Some(signal) = signals.forever().next() else { return };
        // Moved first, so that the daemons put nothing more in it.
        let _ = std::fs::rename(&folder, &moved).and_then(|()| std::fs::remove_dir_all(&moved));
        let _ = std::fs::remove_dir_all(&folder);
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    });
    let figures = perform(scratch.path(), &Narrator { is_silent: json })?;
    scratch.close()?;
    print(json, &figures, |out, _| writeln!(out, "\nDone. Nothing is left behind."))
}

fn perform(scratch: &Path, narrator: &Narrator) -> Result<Figures> {
    narrator.say(TOPOLOGY)?;
    let (host_1, at_a, at_b, host_2) =
        (Namespace::new()?, Namespace::new()?, Namespace::new()?, Namespace::new()?);
    at_a.cable("wan", &at_b, "wan")?;
    for (node, host, number) in [(&at_a, &host_1, 1), (&at_b, &host_2, 2)] {
        node.cable("lan", host, "eth0")?;
        node.address("wan", &format!("192.0.2.{number}/24"))?;
        host.address("eth0", &format!("10.99.0.1{number}/24"))?;
    }
    let (mut a, mut b) =
        (Node::start(&at_a, scratch.join("a"))?, Node::start(&at_b, scratch.join("b"))?);
    link(&mut a.client, &mut b.client, narrator)?;

    let mut pinger = Pinger::new(&host_1, FAR_HOST)?;
    // Interfaces take a moment to notice their carrier.
    let is_up = (0..50).any(|_| pinger.ping(1).is_ok_and(|answers| !answers.is_empty()));
    ensure!(is_up, "host 2 does not answer");
    let round_trips = pinger.ping(PINGS)?;
    let [p50, p99] = [0.5, 0.99].map(|quantile| round_trips.value_at_quantile(quantile));
    narrator.say(&format!(
        "\nPing, host 1 to host 2: {} of {PINGS} answered; round trip {p50} us, 99th percentile {p99} us",
        round_trips.len()
    ))?;
    let rate = traffic::stream(&host_1, (&host_2, FAR_HOST), STREAM_TIME)?;
    narrator.say(&format!("TCP, one stream for {} s: {rate:.2} Gbit/s", STREAM_TIME.as_secs()))?;
    for peer in a.client.call(&PeerList { network: NETWORK.into(), all: false })? {
        narrator.say(&format!(
            "Node a encrypted {} MB for node {}",
            peer.tx_bytes / 1_000_000,
            peer.name
        ))?;
    }
    let pings_dropped_by_rule = block_ping(&mut b.client, &mut pinger, narrator)?;
    Ok(Figures {
        round_trip_p50_us: p50,
        round_trip_p99_us: p99,
        tcp_gbit_per_second: rate,
        pings_dropped_by_rule,
    })
}

fn link(a: &mut Client, b: &mut Client, narrator: &Narrator) -> Result<()> {
    let (network, subnet) = (NETWORK.to_owned(), "10.99.0.0/24");
    narrator.say(&format!("a$ vswitch net create {network} --name a --subnet {subnet}"))?;
    let (name, subnet) = (Some("a".into()), Some(subnet.parse()?));
    a.call(&NetCreate { network: network.clone(), name, subnet, ..NetCreate::default() })?;
    narrator.say(&format!("a$ vswitch net invite {network}"))?;
    let token = a.call(&NetInvite { network: network.clone(), ..NetInvite::default() })?.token;
    narrator.say(&format!("b$ vswitch net join {token:.24}... --name b"))?;
    b.call(&NetJoin { token, name: Some("b".into()), ..NetJoin::default() })?;
    for (name, node) in [("a", a), ("b", b)] {
        narrator.say(&format!("{name}$ vswitch port add {network} lan"))?;
        node.call(&PortAdd { bridge: network.clone(), port: "lan".into(), ..PortAdd::default() })?;
    }
    Ok(())
}

/// Returns how many pings the rule counted.
fn block_ping(b: &mut Client, pinger: &mut Pinger, narrator: &Narrator) -> Result<u64> {
    let (bridge, selector) = (NETWORK.to_owned(), "icmp".to_owned());
    let add = FlowAdd { bridge: bridge.clone(), rule: RULE.into() };
    narrator.say(&format!(
        "\nTo b's control socket: {} {}",
        FlowAdd::NAME,
        serde_json::to_string(&add)?
    ))?;
    b.call(&add)?;
    let answered = pinger.ping(3)?.len();
    let rules = b.call(&FlowList { bridge: bridge.clone(), selector: Some(selector.clone()) })?;
    let counted = rules.iter().map(|rule| rule.packets).sum();
    narrator.say(&format!("Ping: {answered} of 3 answered; the rule dropped {counted}"))?;
    ensure!(answered == 0, "the rule had no effect");

    let delete = FlowDel { bridge, selector, strict: false };
    narrator.say(&format!(
        "To b's control socket: {} {}",
        FlowDel::NAME,
        serde_json::to_string(&delete)?
    ))?;
    b.call(&delete)?;
    let answered = pinger.ping(3)?.len();
    narrator.say(&format!("Ping: {answered} of 3 answered"))?;
    ensure!(answered > 0, "ping did not come back");
    Ok(counted)
}
