//! An application's locators, LIB and RIB.

use std::io;

use vswitch_api::overlay::{NodeLocator, OwnLocator, Route};

use super::table;
use crate::session::Out;

pub fn locators(out: Out<'_>, all: &[OwnLocator]) -> io::Result<()> {
    table(out, ["ADDRESS", "WEIGHT"], all, |it| [it.address.clone(), it.weight.to_string()])
}

pub fn nodes(out: Out<'_>, all: &[NodeLocator]) -> io::Result<()> {
    table(out, ["NODE", "LOCATOR", "WEIGHT", "TX-BYTES", "STATE"], all, |it| {
        let state = match &it.error {
            Some(error) => format!("dead: {error}"),
            None => if it.alive { "alive" } else { "calling" }.to_owned(),
        };
        [it.id.clone(), it.address.clone(), it.weight.to_string(), it.tx_bytes.to_string(), state]
    })
}

pub fn routes(out: Out<'_>, all: &[Route]) -> io::Result<()> {
    table(out, ["DESTINATION", "NEXT-HOP"], all, |it| {
        [format!("{}{}", it.destination, if it.range { ".." } else { "" }), it.next_hop.clone()]
    })
}
