//! Adding, changing and deleting ports.

use std::path::Path;
use std::sync::Arc;

use vswitch_api::port::{PortAdd, PortAdded, PortDel, PortSet, PortType, Toggle};
use vswitch_api::{Error, Kind};
use vswitch_flow::PortNo;
use vswitch_ports::MAX_QUEUES;
use vswitch_ports::vhost::Role;
use vswitch_relay::Vni;

use super::{Draft, check_room, lowest_free, within};
use crate::config::{Attachment, Port, PortKind};

const MAX_PORTS: usize = 8192;
/// The kernel's limit on the name of an interface, and ours on that of any other port.
const MAX_INTERFACE_NAME: usize = 15;
const MAX_NAME: usize = 63;
/// The queue pairs that a guest may use, unless its port says otherwise.
const GUEST_QUEUES: usize = 16;

/// The kernel's rules for an interface's name, except that `%` would have it choose a number.
pub(super) fn check_name(what: &str, name: &str, is_interface: bool) -> Result<(), Error> {
    let limit = if is_interface { MAX_INTERFACE_NAME } else { MAX_NAME };
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    if (1..=limit).contains(&name.len()) && !name.contains(forbidden) && !matches!(name, "." | "..")
    {
        return Ok(());
    }
    let shown: String = name.chars().take(MAX_NAME + 1).collect();
    Err(Kind::Invalid.because(format!(
        "the {what} name {shown:?} is not 1 to {limit} bytes without spaces, '/', ':' and '%'"
    )))
}

fn change_settings(port: &mut Port, request: PortSet) -> Result<(), Error> {
    let PortSet { tag, trunks, offloads, mtu, pin, .. } = request;
    match (tag, trunks) {
        (Some(_), Some(_)) => {
            return Err(Kind::Invalid.because("a port has a tag or trunks, not both"));
        }
        (Some(tag), None) => {
            (port.tag, port.trunks) = (Some(within("tag", tag, 0..=4095)?), vec![])
        }
        (None, Some(mut trunks)) => {
            trunks.sort_unstable();
            trunks.dedup();
            within("each of trunks", trunks.last().copied().unwrap_or(0), 0..=4095)?;
            (port.tag, port.trunks) = (None, trunks);
        }
        (None, None) => {}
    }
    let kind = &port.kind;
    let has_queues =
        !matches!(kind, PortKind::Patch { .. } | PortKind::Null | PortKind::Overlay(_));
    let misplaced = [
        (
            offloads.is_some() && !kind.has_offloads(),
            "offloads",
            "system, tap and vhost-user ports and host interfaces",
        ),
        (
            mtu.is_some() && !kind.has_offloads() && !kind.is_wire(),
            "mtu",
            "system, tap, afxdp and vhost-user ports and host interfaces",
        ),
        (pin.is_some() && !has_queues, "pin", "ports that have receive queues"),
    ];
    if let Some((_, setting, kinds)) = misplaced.into_iter().find(|(is_wrong, ..)| *is_wrong) {
        return Err(Kind::Invalid.because(format!("{setting} applies only to {kinds}")));
    }
    if let Some(pairs) = pin {
        let pins = pairs.join(",").parse();
        port.pins = pins.map_err(|fault| Kind::Invalid.because(format!("pin: {fault}")))?;
    }
    port.offloads = offloads.map_or(port.offloads, |toggle| toggle == Toggle::On);
    port.mtu = mtu.map(|mtu| within("mtu", mtu, 68..=65_521)).transpose()?.or(port.mtu);
    Ok(())
}

impl Draft<'_> {
    pub(super) fn add_port(&mut self, mut request: PortAdd) -> Result<PortAdded, Error> {
        let kind = self.take_kind(&mut request)?;
        let PortAdd { bridge, port: name, number, tag, trunks, offloads, mtu, pin, .. } = request;
        check_name("port", &name, kind.has_interface())?;
        let ports = &self.config.bridge(&bridge)?.flow.ports;
        let number = match number {
            Some(number) => PortNo(within("number", number, 1..=PortNo::MAX.0)?),
            None => PortNo(lowest_free(1, ports.iter().map(|port| port.number.0))),
        };
        let mut port = self.new_port(&name, number, kind)?;
        if let Some(holder) = ports.get(number) {
            let taken = format!("the port {} has the number {number}", holder.name);
            return Err(Kind::Exists.because(taken));
        }
        let settings = PortSet { tag, trunks, offloads, mtu, pin, ..PortSet::default() };
        change_settings(&mut port, settings)?;
        self.put_port(&bridge, &name, port)?;
        Ok(PortAdded { number: number.0 })
    }

    /// Takes the settings that belong to the port's type, and refuses those of any other.
    fn take_kind(&self, request: &mut PortAdd) -> Result<PortKind, Error> {
        let needs = |setting| Kind::Invalid.because(format!("a port of this type needs {setting}"));
        let mut path = || {
            let path = request.path.take().filter(|path| path.is_absolute());
            path.ok_or_else(|| needs("an absolute path"))
        };
        let mut queues =
            || request.queues.take().map(|it| within("queues", it, 1..=MAX_QUEUES)).transpose();
        let kind = match request.kind {
            PortType::System => PortKind::System,
            PortType::Tap => PortKind::Tap,
            PortType::Afxdp => PortKind::Xdp {
                queues: queues()?,
                mode: request.xdp_mode.take().unwrap_or_default(),
                busy_poll: request.busy_poll.take() == Some(Toggle::On),
            },
            kind @ (PortType::VhostUser | PortType::VhostUserClient) => {
                let role = if kind == PortType::VhostUser { Role::Server } else { Role::Client };
                let path = path()?;
                self.check_socket_is_free(&path)?;
                PortKind::Vhost { role, path, queues: queues()?.unwrap_or(GUEST_QUEUES) }
            }
            PortType::Null => PortKind::Null,
            PortType::Patch => {
                let peer = request.peer.take().filter(|peer| *peer != request.port);
                let peer = peer.ok_or_else(|| needs("a peer other than itself"))?;
                check_name("peer", &peer, false)?;
                PortKind::Patch { peer }
            }
            PortType::Replay => PortKind::Replay { path: path()? },
            PortType::Overlay => {
                let network = request.network.take().ok_or_else(|| needs("a network"))?;
                PortKind::Overlay(self.take_attachment(network, request)?)
            }
            PortType::Internal => {
                let refusal = "the type internal is only for a bridge's own interface; use tap";
                return Err(Kind::Invalid.because(refusal));
            }
        };
        let stray = [
            (request.path.is_some(), "path", "replay or vhost-user"),
            (request.queues.is_some(), "queues", "afxdp or vhost-user"),
            (request.xdp_mode.is_some(), "xdp_mode", "afxdp"),
            (request.busy_poll.is_some(), "busy_poll", "afxdp"),
            (request.peer.is_some(), "peer", "patch"),
            (request.network.is_some(), "network", "overlay"),
            (request.vni.is_some(), "vni", "overlay"),
            (request.application.is_some(), "application", "overlay"),
            (request.flood_to.is_some(), "flood_to", "overlay"),
        ];
        match stray.into_iter().find(|(is_set, ..)| *is_set) {
            Some((_, setting, kind)) => {
                Err(Kind::Invalid.because(format!("{setting} applies only to the type {kind}")))
            }
            None => Ok(kind),
        }
    }

    fn check_socket_is_free(&self, socket: &Path) -> Result<(), Error> {
        let uses_it =
            |port: &Port| matches!(&port.kind, PortKind::Vhost { path, .. } if path == socket);
        match self.config.ports().find(|(_, _, port)| uses_it(port)) {
            Some((bridge, port, _)) => {
                Err(Kind::Exists.because(format!("the port {port} of {bridge} uses {socket:?}")))
            }
            None => Ok(()),
        }
    }

    fn take_attachment(&self, network: String, request: &mut PortAdd) -> Result<Attachment, Error> {
        self.config.network(&network)?;
        let vni = within("vni", request.vni.take().unwrap_or(0), 0..=Vni::MAX)?;
        let (vni, application) =
            (Vni::new(vni).unwrap_or_default(), request.application.take().unwrap_or(0));
        super::overlay::check_application(application)?;
        let flood_to = request.flood_to.take().map(|id| self.node_id(&network, &id)).transpose()?;
        if flood_to.is_some() && application == 0 {
            return Err(Kind::Invalid.because("flood_to needs an application other than 0"));
        }
        let is_same = |port: &Port| {
            matches!(&port.kind, PortKind::Overlay(other)
                if (&other.network, other.application, other.vni) == (&network, application, vni))
        };
        match self.config.ports().find(|(_, _, port)| is_same(port)) {
            Some((bridge, port, _)) => Err(Kind::Exists.because(format!(
                "VNI {vni} of {network} is attached already, as the port {port} of {bridge}"
            ))),
            None => Ok(Attachment { network, application, vni, flood_to }),
        }
    }

    /// A port that is not yet on a bridge, if its name is free.
    pub(super) fn new_port(
        &self,
        name: &str,
        number: PortNo,
        kind: PortKind,
    ) -> Result<Port, Error> {
        if let Some((bridge, _)) = self.config.port_named(name) {
            return Err(Kind::Exists.because(format!("{name} is a port of {bridge} already")));
        }
        check_room("ports", self.config.ports().count(), MAX_PORTS)?;
        Ok(Port::new(lowest_free(0, self.config.ports().map(|(.., port)| port.slot)), number, kind))
    }

    pub(super) fn put_port(&mut self, bridge: &str, name: &str, port: Port) -> Result<(), Error> {
        let bridge = self.config.bridge_mut(bridge)?;
        bridge.change_ports(|ports| drop(ports.insert(name.to_owned(), Arc::new(port))));
        Ok(())
    }

    pub(super) fn set_port(&mut self, request: PortSet) -> Result<(), Error> {
        let (bridge, name) = (request.bridge.clone(), request.port.clone());
        let mut port = Port::clone(self.config.bridge(&bridge)?.port(&name)?);
        change_settings(&mut port, request)?;
        self.put_port(&bridge, &name, port)
    }

    pub(super) fn delete_port(&mut self, PortDel { bridge, port }: &PortDel) -> Result<(), Error> {
        let bridge = self.config.bridge_mut(bridge)?;
        if bridge.port(port)?.number == PortNo::LOCAL {
            let refusal = format!("{port} is the bridge's host interface, and goes only with it");
            return Err(Kind::Refused.because(refusal));
        }
        bridge.change_ports(|ports| drop(ports.remove(port)));
        Ok(())
    }
}
