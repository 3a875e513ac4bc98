//! The namespace lab, and the whole-system tests that run in it.
//!
//! A [`Lab`] makes [`Host`]s, each a network namespace with no way out but the cables that a test
//! lays: a veth pair, or an [`Emulator`] that delays, loses and reorders. A [`Switch`] is the real
//! `vswitch` binary running on a host, and a [`Cluster`] a network of many. An [`Internet`] has sites
//! behind NATs. [`Traffic`], [`Ping`] and
//! [`Wire`] send and check packets.
//!
//! ```no_run
//! use vswitch_lab::{Lab, Switch, Traffic};
//!
//! # fn main() -> vswitch_lab::Result<()> {
//! // a:eth0 ── p1:sw:p2 ── eth0:b
//! let lab = Lab::new()?;
//! let [a, sw, b] = lab.hosts(["a", "sw", "b"])?;
//! sw.cable("p1", &a, "eth0")?;
//! sw.cable("p2", &b, "eth0")?;
//! a.address("eth0", "10.0.0.1/24")?;
//! b.address("eth0", "10.0.0.2/24")?;
//!
//! let switch = Switch::start(&sw)?;
//! for command in ["bridge add br0", "port add br0 p1", "port add br0 p2"] {
//!     switch.cli(command)?;
//! }
//! a.reach("10.0.0.2")?;
//! Traffic::new(&a, &b, "10.0.0.2:5000")?.tcp(1 << 20)?;
//! # Ok(())
//! # }
//! ```
//!
//! Every wait has a limit and fails with what it waited for. A missing binary or privilege is an
//! error, never a skipped test. When a test panics, the logs of its processes are printed.
//!
//! | Variable | Effect |
//! |---|---|
//! | `VSWITCH_BIN` | The binary to run, instead of the one built beside the test. |
//! | `VSWITCH_LAB_KEEP` | Keeps each lab's scratch folder, with its logs and state. |

mod cluster;
mod control;
mod emulator;
mod error;
pub mod guest;
mod host;
mod internet;
mod lab;
mod namespace;
mod process;
mod sites;
mod switch;
mod traffic;
mod wait;
pub mod workload;

pub use cluster::{Cluster, Node};
pub use control::Control;
pub use emulator::{Conditions, Emulator, Rate, Tally};
pub use error::{Error, Result};
pub use host::{Host, Output, quote};
pub use internet::{Coturn, Internet, Nat, Site};
pub use lab::Lab;
pub use nix::sys::signal::Signal;
pub use process::{Process, allowed_cores};
pub use sites::PopSite;
pub use switch::{Launch, Switch, binary};
pub use traffic::{Canvass, Captured, Ping, Traffic, Wire};
pub use wait::{PATIENCE, observe_for, stop_on_signals, until, until_within};
