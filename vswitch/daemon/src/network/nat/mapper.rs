//! A thread that has the router forward the links' port, by PCP, NAT-PMP or UPnP.
//!
//! It talks only to the default router. A router that restarts does not reliably say so, so the
//! mapping is made again often, and whenever the links suggest that it has gone.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crab_nat::pcp::{self, BaseMapRequest};
use crab_nat::{
    InternetProtocol, PortMapping, PortMappingOptions, PortMappingType, TimeoutConfig, natpmp,
};
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use igd_next::PortMappingProtocol::UDP;
use igd_next::{AddPortError, Gateway, SearchOptions};
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use vswitch_ports::netlink::Netlink;
use vswitch_ports::route_to;

/// Any address far away shows the default route. Nothing is sent to it.
pub const FAR_AWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 255);
const LIFETIME_SECONDS: u32 = 600;
const RENEWAL: Duration = Duration::from_secs(30);
/// The pause after a failure doubles between these. No two tries are closer than the first.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(600));
const TIMEOUTS: TimeoutConfig = TimeoutConfig {
    initial_timeout: Duration::from_millis(150),
    max_retries: 1,
    max_retry_timeout: None,
};
const UPNP_SEARCH: Duration = Duration::from_millis(1500);
const DESCRIPTION: &str = "vswitch";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum MapState {
    #[default]
    Starting,
    Mapped {
        address: SocketAddr,
        protocol: &'static str,
    },
    /// Why there is no mapping, and whether there was one before.
    Failed {
        why: String,
        was_mapped: bool,
    },
}

/// The thread's handle. Dropping it removes the mapping.
pub struct Mapper {
    state: Arc<Mutex<MapState>>,
    nudges: Sender<()>,
}

impl Mapper {
    /// Maps the port of `listen`. `changed` is called with each new state.
    pub fn start(
        listen: SocketAddr,
        changed: impl Fn(&MapState) + Send + 'static,
    ) -> io::Result<Mapper> {
        let (state, (nudges, inbox)) = (Arc::<Mutex<_>>::default(), channel::bounded(1));
        let shared = state.clone();
        let report = move |new: MapState| {
            if std::mem::replace(&mut *shared.lock(), new.clone()) != new {
                changed(&new);
            }
        };
        thread::Builder::new()
            .name("mapper".to_owned())
            .spawn(move || keep(listen, &inbox, report))?;
        Ok(Mapper { state, nudges })
    }

    pub fn state(&self) -> MapState {
        self.state.lock().clone()
    }

    pub fn address(&self) -> Option<SocketAddr> {
        if let MapState::Mapped { address, .. } = *self.state.lock() { Some(address) } else { None }
    }

    /// Has it ask the router again soon. One nudge that waits stands for any number.
    pub fn nudge(&self) {
        let _ = self.nudges.try_send(());
    }
}

fn keep(listen: SocketAddr, nudges: &Receiver<()>, report: impl Fn(MapState)) {
    let (mut held, mut was_mapped, mut pause) = (None::<Mapping>, false, Duration::ZERO);
    loop {
        match Router::find(listen).and_then(|router| router.map(held.as_ref())) {
            Ok(mapping) => {
                report(MapState::Mapped { address: mapping.address, protocol: mapping.protocol() });
                (held, was_mapped, pause) = (Some(mapping), true, Duration::ZERO);
            }
            Err(why) => {
                report(MapState::Failed { why, was_mapped });
                pause = (2 * pause).clamp(RETRY.0, if was_mapped { RENEWAL } else { RETRY.1 });
            }
        }
        thread::sleep(RETRY.0);
        let rest = if pause.is_zero() { RENEWAL } else { pause };
        if nudges.recv_timeout(rest - RETRY.0) == Err(RecvTimeoutError::Disconnected) {
            return held.into_iter().for_each(Mapping::remove);
        }
    }
}

enum Lease {
    Datagram(PortMapping),
    Upnp(Box<Gateway>),
}

struct Mapping {
    address: SocketAddr,
    lease: Lease,
}

fn runtime() -> Result<Runtime, String> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|it| it.to_string())
}

impl Mapping {
    fn protocol(&self) -> &'static str {
        match &self.lease {
            Lease::Datagram(lease) if matches!(lease.mapping_type(), PortMappingType::NatPmp) => {
                "NAT-PMP"
            }
            Lease::Datagram(_) => "PCP",
            Lease::Upnp(_) => "UPnP",
        }
    }

    /// One that cannot be removed expires.
    fn remove(self) {
        match self.lease {
            Lease::Datagram(lease) => {
                drop(runtime().map(|it| it.block_on(lease.try_drop()).is_ok()))
            }
            Lease::Upnp(gateway) => drop(gateway.remove_port(UDP, self.address.port())),
        }
    }
}

struct Router {
    address: IpAddr,
    own: IpAddr,
    port: NonZeroU16,
}

impl Router {
    fn find(listen: SocketAddr) -> Result<Router, String> {
        let exit = Netlink::open().and_then(|mut netlink| netlink.exit(FAR_AWAY.into(), None));
        let own = route_to((FAR_AWAY, 9).into()).map(|(source, _)| source);
        let (address, own) = exit
            .ok()
            .and_then(|it| it.gateway)
            .zip(own.ok())
            .ok_or("there is no default router")?;
        let port = NonZeroU16::new(listen.port())
            .filter(|_| listen.ip().is_unspecified() || listen.ip() == own);
        Ok(Router {
            address,
            own,
            port: port.ok_or("the network does not listen towards the default router")?,
        })
    }

    /// Tries each protocol, and asks for the port that it had.
    fn map(&self, held: Option<&Mapping>) -> Result<Mapping, String> {
        type Method = fn(&Router, Option<&Mapping>) -> Result<Mapping, String>;
        let mut methods: [(&str, Method); 3] =
            [("PCP", Router::pcp), ("NAT-PMP", Router::nat_pmp), ("UPnP", Router::upnp)];
        methods.sort_by_key(|(name, _)| held.is_none_or(|held| held.protocol() != *name));
        let mut failures = Vec::new();
        for (name, method) in methods {
            match method(self, held) {
                Ok(mapping) if mapping.address.ip().is_unspecified() => {
                    failures.push(format!("{name}: it has no outside address"))
                }
                Ok(mapping) => return Ok(mapping),
                Err(why) => failures.push(format!("{name}: {why:.200}")),
            }
        }
        Err(format!("the router {} maps no port ({})", self.address, failures.join("; ")))
    }

    fn wanted_port(&self, held: Option<&Mapping>) -> NonZeroU16 {
        held.and_then(|it| NonZeroU16::new(it.address.port())).unwrap_or(self.port)
    }

    fn options(&self, held: Option<&Mapping>) -> PortMappingOptions {
        let (external_port, lifetime_seconds) =
            (Some(self.wanted_port(held)), Some(LIFETIME_SECONDS));
        PortMappingOptions { external_port, lifetime_seconds, timeout_config: Some(TIMEOUTS) }
    }

    fn pcp(&self, held: Option<&Mapping>) -> Result<Mapping, String> {
        let nonce_of = |lease: &PortMapping| match lease.mapping_type() {
            PortMappingType::Pcp { nonce, external_ip, .. } => Some((nonce, external_ip)),
            PortMappingType::NatPmp => None,
        };
        let before = held.and_then(|it| {
            if let Lease::Datagram(lease) = &it.lease { nonce_of(lease) } else { None }
        });
        let request =
            BaseMapRequest::new(self.address.into(), self.own, InternetProtocol::Udp, self.port);
        let asking = pcp::port_mapping(request, before.map(|it| it.0), None, self.options(held));
        let lease = runtime()?.block_on(asking).map_err(|it| it.to_string())?;
        let (_, ip) = nonce_of(&lease).ok_or("it gave no address")?;
        Ok(Mapping {
            address: (ip.to_canonical(), lease.external_port().get()).into(),
            lease: Lease::Datagram(lease),
        })
    }

    fn nat_pmp(&self, held: Option<&Mapping>) -> Result<Mapping, String> {
        let asking = async {
            let ip = natpmp::external_address(self.address.into(), Some(TIMEOUTS)).await?;
            let lease = natpmp::port_mapping(
                self.address.into(),
                InternetProtocol::Udp,
                self.port,
                self.options(held),
            )
            .await?;
            Ok(Mapping {
                address: (ip, lease.external_port().get()).into(),
                lease: Lease::Datagram(lease),
            })
        };
        runtime()?.block_on(asking).map_err(|failure: natpmp::Failure| failure.to_string())
    }

    fn upnp(&self, held: Option<&Mapping>) -> Result<Mapping, String> {
        let mut search = SearchOptions::default();
        (search.bind_addr, search.timeout) = ((self.own, 0).into(), Some(UPNP_SEARCH));
        let gateway = igd_next::search_gateway(search).map_err(|it| it.to_string())?;
        if gateway.addr.ip() != self.address {
            return Err(format!("{} answered, which is not the router", gateway.addr.ip()));
        }
        let ip = gateway.get_external_ip().map_err(|it| it.to_string())?;
        let (inside, wanted) = ((self.own, self.port.get()).into(), self.wanted_port(held).get());
        let add = |seconds| gateway.add_port(UDP, wanted, inside, seconds, DESCRIPTION);
        let added = add(LIFETIME_SECONDS).or_else(|error| match error {
            AddPortError::OnlyPermanentLeasesSupported => add(0),
            other => Err(other),
        });
        let port = added
            .map(|()| wanted)
            .or_else(|_| gateway.add_any_port(UDP, inside, LIFETIME_SECONDS, DESCRIPTION));
        Ok(Mapping {
            address: (ip, port.map_err(|it| it.to_string())?).into(),
            lease: Lease::Upnp(Box::new(gateway)),
        })
    }
}
