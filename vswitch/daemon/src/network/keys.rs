//! Messages by key, between programs on the members' control sockets.

use vswitch_api::event::Event;
use vswitch_api::keys::KeyReceipt;
use vswitch_api::rpc::success;
use vswitch_api::{Error, Kind};
use vswitch_overlay::membership::Routing;
use vswitch_overlay::{KeyNews, MAX_KEY_NAME, MAX_TEXT, Receipt, Text, key_of};
use vswitch_workers::NetworkId;

use super::Node;
use crate::Daemon;
use crate::server::Caller;

pub(super) fn check_len(what: &str, text: &str, most: usize) -> Result<(), Error> {
    match text.len() {
        len if len <= most => Ok(()),
        len => Err(Kind::Limit.because(format!("{what} has at most {most} bytes, not {len}"))),
    }
}

impl Node {
    pub(super) fn check_chord(&self) -> Result<(), Error> {
        if self.overlay.in_force(Routing::Chord) == Routing::Chord {
            return Ok(());
        }
        let name = self.name();
        Err(Kind::Refused.because(match self.overlay.roster().charter().uses(Routing::Chord) {
            true => format!("this node is not taking part in {name}; `vswitch status` says why"),
            false => format!(
                "keys and leases need routing chord, which an admin chooses with `vswitch net set \
                 {name} --routing chord`, or for one VNI with --vni-routing"
            ),
        }))
    }
}

impl Daemon {
    /// Sends `body` to a key, or without one only asks who owns that.
    pub(crate) fn send_to_key(
        &mut self,
        caller: Caller,
        (network, key, is_raw): (&str, &str, bool),
        body: Option<String>,
    ) -> Result<(), Error> {
        let node = self.nodes.get_mut(network)?;
        check_len("a key", key, MAX_KEY_NAME)?;
        check_len("a message", body.as_deref().unwrap_or_default(), MAX_TEXT)?;
        node.check_chord()?;
        let text = body.map(|body| Text { name: (!is_raw).then(|| key.to_owned()), body });
        let key = if is_raw { node.resolve(key)? } else { key_of(key.as_bytes()) };
        let number = node.overlay.send_to_key(key, text, self.clock.now());
        node.senders.insert(number, (caller, key));
        Ok(())
    }

    pub(super) fn hear_key_news(&mut self, id: NetworkId, news: KeyNews) {
        let node = self.nodes.at(id);
        match news {
            KeyNews::Message { key, from, text: Text { name, body: text } } => {
                let (network, from) = (node.name().to_owned(), node.name_of(from));
                self.server.tell(&Event::Key { network, key: key.to_string(), name, from, text });
            }
            KeyNews::Receipt { number, receipt } => {
                let Some((caller, key)) = node.senders.remove(&number) else { return };
                let outcome = match receipt {
                    Some(Receipt { owner, hops, heard }) => {
                        let (key, id) = (key.to_string(), owner.to_string());
                        success(KeyReceipt { key, owner: node.name_of(owner), id, hops, heard })
                    }
                    None => Err(Kind::Unreachable.because(format!(
                        "the owner of the key {key} did not answer; a message may still have reached it"
                    ))),
                };
                self.server.answer(caller, &outcome);
            }
            KeyNews::Granted { client, address } => node.note_lease(client, "granted", address),
            KeyNews::Lost { client, address } => {
                tracing::warn!("{}: {client:?} has lost its lease of {address}", node.name());
                node.note_lease(client, "lost", address);
            }
            KeyNews::Denied { client, error } => self.deny_lease(id, &client, error),
        }
    }
}
