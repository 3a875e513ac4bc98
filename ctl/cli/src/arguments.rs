//! The command line. Most commands take the parameters of their method as they are, with its help.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use vswitch_api::bridge::*;
use vswitch_api::daemon::{Counters, Status, Workers};
use vswitch_api::event::Subscribe;
use vswitch_api::flow::*;
use vswitch_api::keys::*;
use vswitch_api::nat::NetCheck;
use vswitch_api::network::*;
use vswitch_api::overlay::*;
use vswitch_api::policy::{
    PathDel, PathList, PathMeasure, PolicyAdd, PolicyDel, PolicyList, PolicySet,
};
use vswitch_api::pop::*;
use vswitch_api::port::*;
use vswitch_api::routing::RouteList;

use crate::run::Run;

#[derive(Parser)]
#[command(name = "vswitch", version, about)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Where the daemon keeps its configuration and keys.
    #[arg(long, global = true, value_name = "DIR", help_heading = "Global options")]
    #[arg(env = "VSWITCH_STATE_DIR", default_value = "/var/lib/vswitch")]
    pub state_dir: PathBuf,
    /// Where the control socket is.
    #[arg(long, global = true, value_name = "DIR", help_heading = "Global options")]
    #[arg(env = "VSWITCH_RUN_DIR", default_value = "/run/vswitch")]
    pub run_dir: PathBuf,
    /// Prints the result as JSON.
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
}

#[derive(Subcommand)]
pub enum Command {
    /// Sends real traffic through two switches and a tunnel, in namespaces of its own.
    Demo,
    Run(Run),
    Status(Status),
    Counters(Counters),
    Workers(Workers),
    /// Makes, changes and lists bridges.
    #[command(subcommand)]
    Bridge(Bridge),
    /// Adds, changes and shows ports.
    #[command(subcommand)]
    Port(Port),
    /// Adds, deletes and lists rules.
    #[command(subcommand)]
    Flow(Flow),
    Trace(Trace),
    /// Shows or clears the stations that a bridge has learned.
    #[command(subcommand)]
    Mac(Mac),
    /// Founds, joins and looks after networks.
    #[command(subcommand)]
    Net(Box<Net>),
    /// Shows a network's other members.
    #[command(subcommand)]
    Peer(Peers),
    /// Shows the paths to a network's other members.
    #[command(subcommand)]
    Route(Paths),
    /// Sends and receives messages by key, in a network that is routed by chord.
    #[command(subcommand)]
    Key(Key),
    /// Leases addresses from a network's pool.
    #[command(subcommand)]
    Lease(Lease),
    /// Makes this node a point of presence, and lists the others.
    #[command(subcommand)]
    Pop(Pop),
    /// Steers chosen flows through other PoPs, without adding a byte.
    #[command(subcommand)]
    Policy(Policy),
    /// Measures paths through PoPs.
    #[command(subcommand)]
    Path(Measures),
    /// Builds an overlay by hand, with ovstack's operations.
    #[command(subcommand)]
    Overlay(Overlay),
    /// Prints events as they happen, until it is interrupted.
    Events(Subscribe),
    /// Makes several changes, all of them or none.
    Batch {
        /// Objects with "method" and "params", in a JSON array or one a line; - for standard input.
        file: PathBuf,
    },
    /// Describes the control socket, as an OpenRPC document.
    Schema,
}

#[derive(Subcommand)]
pub enum Bridge {
    Add(BridgeAdd),
    Set(BridgeSet),
    Del(BridgeDel),
    List(BridgeList),
}

#[derive(Subcommand)]
pub enum Port {
    Add(PortAdd),
    Set(PortSet),
    Del(PortDel),
    Show(PortShow),
    List(PortList),
}

#[derive(Subcommand)]
pub enum Flow {
    Add(FlowAdd),
    Del(FlowDel),
    /// Replaces all of a bridge's rules at once. Those that stay keep their counters.
    Replace {
        /// The bridge.
        bridge: String,
        /// The rules, one a line; - for standard input.
        file: PathBuf,
    },
    /// Lists rules, one a line, in a form that `flow replace` reads back.
    List {
        #[command(flatten)]
        list: FlowList,
        /// Puts each rule's age and counters before it.
        #[arg(long)]
        stats: bool,
    },
}

#[derive(Subcommand)]
pub enum Mac {
    List(MacList),
    Flush(MacFlush),
}

#[derive(Subcommand)]
pub enum Net {
    Create(NetCreate),
    Invite(NetInvite),
    Join(Join),
    Leave(NetLeave),
    Revoke(NetRevoke),
    Promote(NetPromote),
    Set(NetSet),
    List(NetList),
    Hosts(NetHosts),
    Check(NetCheck),
    Ping(Ping),
    Traceroute(NetTraceroute),
    /// Draws the overlay, on standard output.
    Graph {
        #[command(flatten)]
        graph: NetGraph,
        /// The drawing's format.
        #[arg(long, value_enum, default_value_t, conflicts_with = "json")]
        format: Format,
    },
}

#[derive(Args)]
#[command(
    after_help = "A TOKEN of - is read from standard input, which keeps it out of process lists."
)]
pub struct Join {
    #[command(flatten)]
    pub join: NetJoin,
    /// How long to go on calling while no member answers.
    #[arg(long, value_name = "SECONDS", default_value_t = 20)]
    pub wait: u32,
}

#[derive(Args)]
pub struct Ping {
    #[command(flatten)]
    pub ping: NetPing,
    /// How many probes to send.
    #[arg(long, short, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..))]
    pub count: u32,
    /// The pause between them.
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 200)]
    pub interval: u32,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Format {
    /// A picture.
    #[default]
    Svg,
    /// Graphviz's language.
    Dot,
}

#[derive(Subcommand)]
pub enum Peers {
    List(PeerList),
}

#[derive(Subcommand)]
pub enum Paths {
    List(RouteList),
}

#[derive(Subcommand)]
pub enum Key {
    Send(KeySend),
    Owner(KeyOwner),
    /// Prints the messages for the keys that this node owns, until it is interrupted.
    Listen {
        /// The network.
        #[arg(value_name = "NET")]
        network: String,
    },
}

#[derive(Subcommand)]
pub enum Lease {
    Take(LeaseTake),
    Release(LeaseRelease),
    List(LeaseList),
}

#[derive(Subcommand)]
pub enum Pop {
    Add(PopAdd),
    Set(PopSet),
    Del(PopDel),
    List(PopList),
}

#[derive(Subcommand)]
pub enum Policy {
    Add(PolicyAdd),
    Set(PolicySet),
    Del(PolicyDel),
    List(PolicyList),
}

#[derive(Subcommand)]
pub enum Measures {
    Measure(PathMeasure),
    List(PathList),
    Del(PathDel),
}

#[derive(Subcommand)]
pub enum Overlay {
    /// This node's ID in an application.
    #[command(subcommand)]
    Id(Id),
    /// This node's own addresses, over which flows are spread.
    #[command(subcommand)]
    Locator(Locator),
    /// The LIB: adjacent nodes, and their locators.
    #[command(subcommand)]
    Node(Node),
    /// The RIB: destinations, and their next hops.
    #[command(subcommand)]
    Route(Routes),
}

#[derive(Subcommand)]
pub enum Id {
    Set(IdSet),
    Get(IdGet),
}

#[derive(Subcommand)]
pub enum Locator {
    Add(LocatorAdd),
    Del(LocatorDel),
    Get(LocatorGet),
}

#[derive(Subcommand)]
pub enum Node {
    Add(NodeAdd),
    Del(NodeDel),
    Get(NodeGet),
}

#[derive(Subcommand)]
pub enum Routes {
    Add(RouteAdd),
    Del(RouteDel),
    Get(RouteGet),
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_is_well_formed_and_has_help() {
        fn check(command: &clap::Command) {
            assert!(command.get_about().is_some(), "{}", command.get_name());
            command.get_subcommands().for_each(check);
        }
        Arguments::command().debug_assert();
        check(&Arguments::command());
    }
}
