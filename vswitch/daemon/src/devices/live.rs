//! One port, and whatever is open behind it.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::utils::CachePadded;
use vswitch_api::port::{PortState, XdpMode};
use vswitch_api::{Error, Kind};
use vswitch_ports::netlink::{Interface, Netlink, Setting};
use vswitch_ports::vhost::{Terms, Vhost, VhostSettings};
use vswitch_ports::xdp::{self, Xdp, XdpError, XdpSettings};
use vswitch_ports::{Device, Herald, Null, Replay, System, Tap};
use vswitch_relay::Segment;
use vswitch_workers::PortCounters;

use crate::config::{Port, PortKind};

/// The description of the TAP devices that this program made, and so may delete.
const MARK: &str = "vswitch";

/// The least time between two attempts to open an afxdp port on one interface. An attempt changes
/// the interface, and the notice of that would set off the next at once.
const XDP_PAUSE: Duration = Duration::from_millis(500);

/// Why an afxdp port is not open on the interface with this index, and since when.
struct Setback {
    index: u32,
    since: Instant,
    error: Error,
}

/// What opening a device takes.
pub struct Host {
    pub netlink: Netlink,
    pub workers: usize,
    pub offloads: bool,
    pub herald: Herald,
}

pub enum Open {
    /// `made` says that the device is new, and `ours` that it goes with the port.
    Tap {
        tap: Arc<Tap>,
        index: u32,
        made: bool,
        ours: bool,
    },
    System {
        device: Arc<System>,
        index: u32,
    },
    Xdp {
        device: Arc<Xdp>,
        index: u32,
    },
    Vhost(Arc<Vhost>),
    Plain(Arc<dyn Device>),
    Segment(Arc<Segment>),
    Patch,
}

pub struct LivePort {
    pub bridge: String,
    pub name: String,
    pub config: Arc<Port>,
    pub counters: Arc<[CachePadded<PortCounters>]>,
    pub open: Option<Open>,
    /// Its interface, while that is in this network namespace.
    pub interface: Option<Interface>,
    /// The interface has been given the port's settings.
    pub settled: bool,
    /// As subscribers were last told.
    pub state: Option<PortState>,
    pub error: Option<Error>,
    /// It has failed for a reason whose end nothing will announce.
    pub needs_retry: bool,
    /// Frames for which the kernel's queue had no room.
    pub overflows: u64,
    setback: Option<Setback>,
}

/// Says what was being done, and what to do about the commonest cause.
fn kernel_error(doing: String, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => {
            "; the daemon needs CAP_NET_ADMIN, CAP_NET_RAW and access to /dev/net/tun"
        }
        _ => "",
    };
    Kind::Device.because(format!("cannot {doing}: {error}{remedy}"))
}

fn xdp_mode(mode: XdpMode) -> Option<xdp::XdpMode> {
    match mode {
        XdpMode::Auto => None,
        XdpMode::ZeroCopy => Some(xdp::XdpMode::ZeroCopy),
        XdpMode::Copy => Some(xdp::XdpMode::Copy),
        XdpMode::Generic => Some(xdp::XdpMode::Generic),
    }
}

impl LivePort {
    pub fn new(bridge: &str, name: &str, config: &Arc<Port>, workers: usize) -> LivePort {
        LivePort {
            bridge: bridge.to_owned(),
            name: name.to_owned(),
            config: config.clone(),
            counters: (0..workers).map(|_| CachePadded::default()).collect(),
            open: None,
            interface: None,
            settled: false,
            state: None,
            error: None,
            needs_retry: false,
            overflows: 0,
            setback: None,
        }
    }

    fn failed(&self, verb: &str) -> impl FnOnce(io::Error) -> Error + use<> {
        let doing = format!("{verb} {}", self.name);
        move |error| kernel_error(doing, &error)
    }

    fn look_up(&self, netlink: &mut Netlink) -> Result<Option<Interface>, Error> {
        netlink.interface(&self.name).map_err(self.failed("look up"))
    }

    pub fn device(&self) -> Option<Arc<dyn Device>> {
        match self.open.as_ref()? {
            Open::Tap { tap, .. } => Some(tap.clone()),
            Open::System { device, .. } => Some(device.clone()),
            Open::Xdp { device, .. } => Some(device.clone()),
            Open::Vhost(device) => Some(device.clone()),
            Open::Plain(device) => Some(device.clone()),
            Open::Segment(_) | Open::Patch => None,
        }
    }

    /// A new bridge takes over no interface. One left behind by a lost configuration is removed.
    pub fn make_room(&self, netlink: &mut Netlink) -> Result<(), Error> {
        match (&self.config.kind, self.look_up(netlink)?) {
            (PortKind::Host { .. }, Some(stale)) if stale.alias == MARK && !stale.running => {
                netlink.delete(stale.index).map_err(self.failed("replace"))
            }
            (PortKind::Host { .. }, Some(_)) => Err(Kind::Exists.because(format!(
                "the host has an interface called {} already; a bridge needs a name of its own",
                self.name
            ))),
            _ => Ok(()),
        }
    }

    /// Opens what is behind the port. Dropping it again leaves the host as it was.
    pub fn open(&mut self, host: &mut Host) -> Result<(), Error> {
        let open = match &self.config.kind {
            PortKind::System => self.open_system(host)?,
            PortKind::Tap | PortKind::Host { .. } => self.open_tap(host)?,
            &PortKind::Xdp { queues, mode, busy_poll } => {
                self.open_xdp(XdpSettings { queues, mode: xdp_mode(mode), busy_poll }, host)?
            }
            PortKind::Vhost { role, path, queues } => {
                let (role, queues, terms) = (*role, *queues, self.terms(host));
                let settings = VhostSettings { path: path.clone(), role, queues, terms };
                let vhost = Vhost::open(settings, host.herald.clone());
                let failed = |fault| Kind::Device.because(format!("cannot use {path:?}: {fault}"));
                Open::Vhost(Arc::new(vhost.map_err(failed)?))
            }
            PortKind::Patch { .. } => Open::Patch,
            PortKind::Null => Open::Plain(Arc::new(Null)),
            PortKind::Replay { path } => match Replay::open(path, host.workers) {
                Ok(replay) => Open::Plain(Arc::new(replay)),
                Err(fault) => {
                    return Err(Kind::Invalid.because(format!("cannot replay {path:?}: {fault}")));
                }
            },
            PortKind::Overlay(to) => {
                let segment = Segment::new(to.application, to.vni, to.flood_to, self.config.slot);
                Open::Segment(Arc::new(segment))
            }
        };
        (self.open, self.settled) = (Some(open), false);
        Ok(())
    }

    fn terms(&self, host: &Host) -> Terms {
        Terms { offloads: host.offloads && self.config.offloads, mtu: self.config.mtu }
    }

    /// Whether it has the interface or the socket that a port called `name` needs.
    pub fn holds(&self, name: &str, kind: &PortKind) -> bool {
        match (&self.config.kind, kind) {
            (PortKind::Vhost { path: own, .. }, PortKind::Vhost { path, .. }) => own == path,
            _ => kind.has_interface() && self.name == name && self.interface.is_some(),
        }
    }

    /// The interface that the port takes over.
    fn find_wire(&self, host: &mut Host) -> Result<Interface, Error> {
        let name = &self.name;
        let interface = self.look_up(&mut host.netlink)?.ok_or_else(|| {
            Kind::NotFound.because(format!("the host has no interface called {name}"))
        })?;
        if interface.mac.is_none() {
            return Err(Kind::Invalid.because(format!("{name} is not an Ethernet interface")));
        }
        Ok(interface)
    }

    fn open_xdp(&mut self, settings: XdpSettings, host: &mut Host) -> Result<Open, Error> {
        let interface = self.find_wire(host)?;
        let index = interface.index;
        let is_fresh = |it: &&Setback| it.index == index && it.since.elapsed() < XDP_PAUSE;
        if let Some(setback) = self.setback.as_ref().filter(is_fresh) {
            return Err(setback.error.clone());
        }
        // The mode has to suit the MTU that the interface is about to get.
        let mtu = self.config.mtu.unwrap_or(interface.mtu);
        match Xdp::open(&Interface { mtu, ..interface.clone() }, settings) {
            Ok(device) => {
                self.interface = Some(interface);
                Ok(Open::Xdp { device: Arc::new(device), index })
            }
            Err(fault) => Err(self.set_back(index, format!("cannot open {}: {fault}", self.name))),
        }
    }

    fn set_back(&mut self, index: u32, cause: String) -> Error {
        let error = Kind::Device.because(cause);
        self.setback = Some(Setback { index, since: Instant::now(), error: error.clone() });
        error
    }

    fn open_system(&mut self, host: &mut Host) -> Result<Open, Error> {
        let interface = self.find_wire(host)?;
        let index = interface.index;
        let device = System::open(index, host.workers).map_err(self.failed("open"))?;
        self.interface = Some(interface);
        Ok(Open::System { device: Arc::new(device), index })
    }

    fn open_tap(&mut self, host: &mut Host) -> Result<Open, Error> {
        let before = self.look_up(&mut host.netlink)?;
        let tap = Tap::open(&self.name, host.workers).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput if before.is_some() => {
                Kind::Exists.because(format!("the interface {} is not a TAP device", self.name))
            }
            _ => self.failed("open the TAP device")(error),
        })?;
        self.interface = self.look_up(&mut host.netlink)?;
        let index = self.interface.as_ref().map_or(0, |interface| interface.index);
        let (made, ours) = (before.is_none(), before.is_none_or(|before| before.alias == MARK));
        Ok(Open::Tap { tap: Arc::new(tap), index, made, ours })
    }

    /// Gives the interface the MTU that `config` asks for, and returns its index and former MTU.
    pub fn set_mtu(
        &self,
        config: &Port,
        netlink: &mut Netlink,
    ) -> Result<Option<(u32, u32)>, Error> {
        let (Some(interface), Some(mtu)) = (&self.interface, config.mtu) else { return Ok(None) };
        if matches!(config.kind, PortKind::Xdp { .. }) && mtu > xdp::MAX_MTU {
            return Err(Kind::Invalid.because(XdpError::Mtu(mtu).to_string()));
        }
        let failed = self.failed(&format!("set an MTU of {mtu} on"));
        netlink.set(interface.index, &[Setting::Mtu(mtu)]).map_err(failed)?;
        Ok(Some((interface.index, interface.mtu)))
    }

    /// Catches up with the host: lets go of a device that is gone, and takes up one that is there.
    pub fn follow(&mut self, host: &mut Host) -> Result<(), Error> {
        if self.config.kind.has_interface() {
            let now = self.look_up(&mut host.netlink)?;
            let is = |index: &u32| now.as_ref().is_some_and(|now| now.index == *index);
            match &self.open {
                Some(Open::System { index, .. }) if is(index) => self.interface = now,
                &Some(Open::Xdp { ref device, index }) if is(&index) => {
                    if !now.as_ref().is_some_and(|now| device.follow(now)) {
                        // Its queues can have new sockets once the workers have let go of these.
                        self.close(&mut host.netlink, false);
                        let cause = format!("{} has changed, and is being opened again", self.name);
                        return Err(self.set_back(index, cause));
                    }
                    self.interface = now;
                }
                // A TAP device goes on working if it is moved to another namespace.
                Some(Open::Tap { tap, index, .. }) if tap.exists() => {
                    self.interface = now.clone().filter(|_| is(index));
                }
                _ => self.close(&mut host.netlink, false),
            }
        }
        if self.open.is_none() {
            self.open(host)?;
        }
        if let Some(Open::Vhost(device)) = &self.open {
            device.set_terms(self.terms(host));
        }
        if !self.settled && self.config.kind.has_interface() {
            self.set_mtu(&self.config, &mut host.netlink)?;
            self.settle(host).map_err(self.failed("set up"))?;
            self.settled = true;
            return self.follow(host);
        }
        Ok(())
    }

    fn settle(&self, Host { netlink, offloads, .. }: &mut Host) -> io::Result<()> {
        match self.open {
            Some(Open::System { index, .. }) => {
                netlink.set(index, &[Setting::Up])?;
                netlink.shield(index)
            }
            Some(Open::Xdp { index, .. }) => netlink.set(index, &[Setting::Up]),
            Some(Open::Tap { ref tap, index, made, .. }) => {
                tap.set_offloads(*offloads && self.config.offloads)?;
                if self.interface.is_none() {
                    return Ok(());
                }
                let mut settings = vec![Setting::Up];
                settings.extend(made.then_some(Setting::Alias(MARK)));
                if let PortKind::Host { mac, address } = self.config.kind {
                    settings.extend(made.then_some(Setting::Mac(mac)));
                    address.map_or(Ok(()), |address| netlink.add_address(index, address))?;
                }
                netlink.set(index, &settings)?;
                if made { tap.persist(true) } else { Ok(()) }
            }
            _ => Ok(()),
        }
    }

    /// Gives the device back to the host. A TAP device stays, with its addresses, unless the port
    /// is gone `for_good`.
    pub fn close(&mut self, netlink: &mut Netlink, for_good: bool) {
        self.count_overflows();
        let is_here = self.interface.take().is_some();
        // These fail when the device is gone, and then there is nothing to undo.
        let _ = match self.open.take() {
            Some(Open::System { index, .. }) => netlink.unshield(index),
            Some(Open::Xdp { device, .. }) => return device.release(),
            Some(Open::Vhost(device)) => return device.release(),
            Some(Open::Tap { index, ours: true, .. }) if for_good && is_here => {
                netlink.delete(index)
            }
            Some(Open::Tap { tap, ours: true, .. }) if for_good => tap.persist(false),
            _ => Ok(()),
        };
    }

    pub fn count_overflows(&mut self) {
        self.overflows += self.device().map_or(0, |device| device.take_overflows());
    }
}
