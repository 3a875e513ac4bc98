//! Changing the settings that an admin gives to every member.

use vswitch_api::port::Toggle;
use vswitch_api::routing::{self, SharedOptions};
use vswitch_api::{Error, Kind};
use vswitch_overlay::membership::{Charter, Fact, Routing};

use super::Draft;
use super::overlay::cut;
use crate::report;

fn vni_routing(text: &str) -> Result<(u32, Option<Routing>), Error> {
    let routing_of = |word: &str| match word {
        "default" => Some(None),
        _ => Routing::ALL.into_iter().find(|it| it.to_string() == word).map(Some),
    };
    let pair =
        text.split_once('=').and_then(|(vni, word)| Some((vni.parse().ok()?, routing_of(word)?)));
    pair.ok_or_else(|| {
        Kind::Invalid.because(format!(
            "vni_routing: {:?} is not a VNI, = and ring, mesh, delay, race, chord or default",
            cut(text)
        ))
    })
}

fn thousandths(name: &str, value: f64) -> Result<u32, Error> {
    let rounded = (value * 1000.0).round() as u32;
    match (f64::from(rounded) - value * 1000.0).abs() < 1e-6 {
        true => Ok(rounded),
        false => Err(Kind::Invalid
            .because(format!("{name} must be positive, with at most three decimals, not {value}"))),
    }
}

/// A setting that 0 turns off.
fn set_limit<T: Default + PartialEq>(setting: &mut Option<T>, given: Option<T>) {
    if let Some(value) = given {
        *setting = (value != T::default()).then_some(value);
    }
}

/// `charter`, with the settings that are given.
pub fn amended(
    mut charter: Charter,
    routing: Option<routing::Routing>,
    options: &SharedOptions,
) -> Result<Charter, Error> {
    let given = Routing::ALL.into_iter().find(|&it| Some(report::routing(it)) == routing);
    charter.routing = given.unwrap_or(charter.routing);
    for text in &options.vni_routing {
        match vni_routing(text)? {
            (vni, Some(routing)) => charter.vni_routing.insert(vni, routing),
            (vni, None) => charter.vni_routing.remove(&vni),
        };
    }
    if let Some(alpha) = options.race_alpha {
        charter.race_alpha = thousandths("race_alpha", alpha)?;
    }
    if let Some(beta) = options.race_beta {
        charter.race_beta = thousandths("race_beta", beta)?;
    }
    if let Some(text) = options.pool.as_deref() {
        let wrong = |_| {
            Kind::Invalid.because(format!(
                "pool: {:?} is not a subnet such as 10.9.8.0/22, or none",
                cut(text)
            ))
        };
        charter.pool = (text != "none").then(|| text.parse().map_err(wrong)).transpose()?;
    }
    charter.stabilize_ms = options.stabilize.unwrap_or(charter.stabilize_ms);
    charter.proximity = options.proximity.map_or(charter.proximity, |it| it == Toggle::On);
    charter.lease_seconds = options.lease_time.unwrap_or(charter.lease_seconds);
    charter.link_delay_ms = options.link_delay.unwrap_or(charter.link_delay_ms);
    set_limit(&mut charter.race_period_ms, options.race_period);
    set_limit(&mut charter.race_relays, options.race_relays);
    set_limit(&mut charter.link_rate, options.link_rate);
    set_limit(&mut charter.max_links, options.max_links);
    set_limit(&mut charter.max_networks, options.max_networks);
    charter.check().map_err(|fault| Kind::Invalid.because(fault))?;
    Ok(charter)
}

/// Refuses to put this node in `count` networks, if the network `name` allows fewer.
pub fn check_networks(name: &str, charter: &Charter, count: usize) -> Result<(), Error> {
    charter.max_networks.filter(|&cap| count > cap).map_or(Ok(()), |cap| {
        Err(Kind::Limit.because(format!(
            "max_networks of {name} is {cap}, and this node would be in {count} networks"
        )))
    })
}

impl Draft<'_> {
    pub(super) fn amend(
        &mut self,
        network: &str,
        routing: Option<routing::Routing>,
        options: &SharedOptions,
    ) -> Result<(), Error> {
        if routing.is_none() && *options == SharedOptions::default() {
            return Ok(());
        }
        let node = self.nodes.get(network)?;
        let roster = node.overlay.roster();
        let old = match self.charters.get(network).map(|statement| statement.fact()) {
            Some(Fact::Charter(charter)) => charter,
            _ => roster.charter(),
        };
        let new = amended(old.clone(), routing, options)?;
        // A network that has grown into an obstacle can still change its other settings.
        let obstacle = |charter: &Charter, it| {
            charter.obstacle(it, roster.size()).filter(|_| charter.uses(it))
        };
        let mut fresh = Routing::ALL.into_iter().filter(|&it| obstacle(old, it).is_none());
        if let Some(why) = fresh.find_map(|it| obstacle(&new, it)) {
            return Err(Kind::Limit.because(why));
        }
        self.charters.insert(network.to_owned(), node.enact(new)?);
        Ok(())
    }
}
