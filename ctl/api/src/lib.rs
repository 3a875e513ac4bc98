//! The control socket's messages, and a client.
//!
//! The socket speaks JSON-RPC 2.0, one message a line. Each [`Method`] is a struct of its
//! parameters. That one declaration gives the JSON form, the [`schema`] and the arguments of the
//! command that calls it, so the three cannot drift apart.
//!
//! ```no_run
//! use vswitch_api::{Client, flow::FlowAdd};
//!
//! let mut client = Client::connect("/run/vswitch".as_ref())?;
//! client.call(&FlowAdd { bridge: "br0".into(), rule: "udp,actions=drop".into() })?;
//! # Ok::<(), vswitch_api::ClientError>(())
//! ```

/// Declares parameters. An unknown one is refused by name.
macro_rules! parameters {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, Default, PartialEq)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema, clap::Args)]
        #[serde(deny_unknown_fields)]
        $item
    )*};
}

/// Declares parameters that are one of a few words.
macro_rules! choices {
    ($($item:item)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema, clap::ValueEnum)]
        #[serde(rename_all = "kebab-case")]
        $item
    )*};
}

/// Declares results. Later releases may add fields, which a client passes over.
macro_rules! reports {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, Default, PartialEq)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        $item
    )*};
}

pub mod bridge;
mod client;
pub mod daemon;
mod error;
pub mod event;
pub mod flow;
pub mod keys;
mod lines;
mod method;
pub mod nat;
pub mod network;
pub mod overlay;
pub mod policy;
pub mod pop;
pub mod port;
pub mod routing;
pub mod rpc;

pub use client::{Client, ClientError, SOCKET, SocketPath};
pub use error::{Detail, Error, Kind};
pub use lines::Lines;
pub use method::{Done, Method, Request, schema};
