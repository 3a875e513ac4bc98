//! Adding, changing and deleting bridges.

use std::sync::Arc;

use uuid::Uuid;
use vswitch_api::bridge::{BridgeAdd, BridgeSet, FailMode};
use vswitch_api::flow::FlowAdd;
use vswitch_api::{Error, Kind};
use vswitch_flow::PortNo;
use vswitch_link::identity::random;
use vswitch_packet::Mac;

use super::port::check_name;
use super::{Draft, check_room, lowest_free, within};
use crate::config::{Bridge, BridgeSettings, PortKind};

const MAX_BRIDGES: usize = 1024;
/// The rule that a standalone bridge starts with.
pub const NORMAL: &str = "table=0,priority=0,actions=NORMAL";

fn parse_datapath_id(text: &str) -> Result<u64, Error> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    let id = u64::from_str_radix(digits, 16).ok().filter(|&id| id != 0 && !digits.starts_with('+'));
    id.ok_or_else(|| {
        Kind::Invalid.because(format!(
            "the datapath ID {text:.64?} is not 1 to 16 hexadecimal digits, or is zero"
        ))
    })
}

impl Draft<'_> {
    pub(super) fn add_bridge(&mut self, request: BridgeAdd) -> Result<(), Error> {
        let BridgeAdd { bridge: name, datapath_id, fail_mode, controller } = request;
        if controller.is_some() {
            let refusal = "controller is not supported: this release does not speak OpenFlow";
            return Err(Kind::Invalid.because(refusal));
        }
        check_name("bridge", &name, true)?;
        if self.config.bridges.contains_key(&name) {
            return Err(Kind::Exists.because(format!("the bridge {name} exists already")));
        }
        check_room("bridges", self.config.bridges.len(), MAX_BRIDGES)?;
        let mac = Mac::local(random());
        let settings = BridgeSettings {
            datapath_id: datapath_id.as_deref().map_or(Ok(mac.to_bits()), parse_datapath_id)?,
            fail_mode,
            mac_ageing: BridgeSettings::MAC_AGEING,
            mac_table_size: BridgeSettings::MAC_TABLE_SIZE,
        };
        let slot = lowest_free(0, self.config.bridges.values().map(|other| other.slot as u32));
        let bridge = Bridge::new(Uuid::new_v4(), slot as usize, settings);
        self.config.bridges.insert(name.clone(), Arc::new(bridge));
        let host = self.new_port(&name, PortNo::LOCAL, PortKind::Host { mac, address: None })?;
        self.put_port(&name, &name, host)?;
        if fail_mode == FailMode::Standalone {
            self.add_rule(&FlowAdd { bridge: name, rule: NORMAL.to_owned() })?;
        }
        Ok(())
    }

    pub(super) fn set_bridge(&mut self, request: BridgeSet) -> Result<(), Error> {
        let Bridge { settings, flow, .. } = self.config.bridge_mut(&request.bridge)?;
        if let Some(seconds) = request.mac_ageing {
            settings.mac_ageing = within("mac_ageing", seconds, 1..=1_000_000)?;
        }
        if let Some(size) = request.mac_table_size {
            settings.mac_table_size = within("mac_table_size", size, 8..=1 << 24)?;
        }
        flow.macs = settings.mac_table();
        Ok(())
    }

    pub(super) fn delete_bridge(&mut self, name: &str) -> Result<(), Error> {
        if self.config.networks.contains_key(name) {
            return Err(Kind::Refused.because(format!(
                "the bridge {name} belongs to a network; use `vswitch net leave {name}`"
            )));
        }
        self.change.clear_rules(self.config.bridge(name)?.id);
        self.config.bridges.remove(name);
        Ok(())
    }
}
