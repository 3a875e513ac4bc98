//! Results as a person reads them.

pub mod bridge;
pub mod flow;
pub mod graph;
pub mod nat;
pub mod network;
pub mod overlay;
pub mod pop;
pub mod routing;
pub mod status;

use std::io;

use comfy_table::Table;
use comfy_table::presets::NOTHING;
use serde::Serialize;
use vswitch_api::event::Event;

use crate::session::Out;

/// Text that a terminal shows and does not obey.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// The word that stands for a choice in JSON and on the command line.
fn word(choice: impl Serialize) -> String {
    serde_json::to_value(choice)
        .ok()
        .and_then(|it| Some(it.as_str()?.to_owned()))
        .unwrap_or_default()
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

fn joined(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

fn milliseconds(value: Option<f64>) -> String {
    or_dash(value.map(|ms| format!("{ms:.3} ms")))
}

/// Writes aligned columns.
fn columns<const N: usize>(
    out: Out<'_>,
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut table = Table::new();
    table.load_preset(NOTHING).add_rows(rows.into_iter().map(|row| row.map(|cell| plain(&cell))));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    writeln!(out, "{}", table.trim_fmt())
}

fn table<T, const N: usize>(
    out: Out<'_>,
    headings: [&str; N],
    items: impl IntoIterator<Item = T>,
    row: impl Fn(T) -> [String; N],
) -> io::Result<()> {
    columns(out, [headings.map(str::to_owned)].into_iter().chain(items.into_iter().map(row)))
}

/// Writes each value after its name, and leaves out those that are empty.
fn fields<'a>(out: Out<'_>, all: impl IntoIterator<Item = (&'a str, String)>) -> io::Result<()> {
    let present = all.into_iter().filter(|(_, value)| !value.is_empty());
    columns(out, present.map(|(name, value)| [name.to_owned(), value]))
}

pub fn event(event: &Event) -> String {
    plain(&match event {
        Event::Port { bridge, port, change } => format!("port {bridge} {port} {change}"),
        Event::Peer { network, name, change, reason, .. } => {
            let reason = reason.as_ref().map_or(String::new(), |reason| format!(": {reason}"));
            format!("peer {network} {name} {change}{reason}")
        }
        Event::Rule { bridge, reason, rule } => format!("rule {bridge} {reason} {}", rule.rule),
        Event::Route { network, routing, name, path, previous, .. } => {
            let [now, before] = [path, previous].map(|path| routing::path(path.as_ref()));
            format!("route {network} {name} by {}: {now}; was {before}", word(routing))
        }
        Event::Key { network, key, name, from, text } => {
            format!("key {network} {} from {from}: {text}", name.as_ref().unwrap_or(key))
        }
        Event::Policy { network, id, state, path } => {
            format!("policy {network} {id} {} {}", word(state), joined(path))
        }
        Event::Path { network, figures } => {
            let [path, delay, jitter, loss, throughput] = pop::figures(figures);
            format!(
                "path {network} {path}: delay {delay}, jitter {jitter}, loss {loss}, throughput {throughput}"
            )
        }
        Event::Lease { network, client, change, address } => {
            format!("lease {network} {client} {change} {address}")
        }
    })
}
