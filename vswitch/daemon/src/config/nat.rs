//! A node's settings for getting through NATs.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use vswitch_api::nat::NatOptions;
use vswitch_api::port::Toggle;
use vswitch_api::{Error, Kind};
use vswitch_nat::discovery::{Server, ServerError, TurnServer};

use crate::edit::within;

const MAX_SERVERS: usize = 8;
/// Less would not leave room for the probes of a few links.
const LEAST_RELAY_LIMIT: u64 = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct NatSettings {
    pub stun: Vec<Server>,
    pub turn: Vec<TurnServer>,
    pub port_mapping: bool,
    pub birthday: bool,
    pub relay: bool,
    /// In bytes a second.
    pub relay_limit: Option<u64>,
}

impl Default for NatSettings {
    fn default() -> NatSettings {
        let (stun, turn) = Default::default();
        NatSettings {
            stun,
            turn,
            port_mapping: true,
            birthday: true,
            relay: true,
            relay_limit: None,
        }
    }
}

fn servers<T: FromStr<Err = ServerError>>(name: &str, texts: &[String]) -> Result<Vec<T>, Error> {
    if texts.len() > MAX_SERVERS {
        return Err(
            Kind::Limit.because(format!("{name}: there can be at most {MAX_SERVERS} servers"))
        );
    }
    let read = |(place, text): (usize, &String)| {
        text.parse()
            .map_err(|fault| Kind::Invalid.because(format!("{name}, entry {place}: {fault}")))
    };
    (1..).zip(texts).map(read).collect()
}

impl NatSettings {
    /// These settings, with those that `options` gives.
    pub fn with(mut self, options: &NatOptions) -> Result<NatSettings, Error> {
        if let Some(texts) = &options.stun {
            self.stun = servers("stun", texts)?;
        }
        if let Some(texts) = &options.turn {
            self.turn = servers("turn", texts)?;
        }
        let toggled = |given: Option<Toggle>, old| given.map_or(old, |it| it == Toggle::On);
        self.port_mapping = toggled(options.port_mapping, self.port_mapping);
        self.birthday = toggled(options.birthday, self.birthday);
        self.relay = toggled(options.relay, self.relay);
        self.relay_limit = match options.relay_limit {
            Some(0) => None,
            Some(rate) => Some(within("relay_limit", rate, LEAST_RELAY_LIMIT..=1 << 40)?),
            None => self.relay_limit,
        };
        Ok(self)
    }

    /// The bytes a second that the node carries for others, if that has a limit.
    pub fn carry_limit(&self) -> Option<u64> {
        if self.relay { self.relay_limit } else { Some(0) }
    }
}
