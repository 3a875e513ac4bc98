//! Debian's coturn and miniupnpd.

use super::{Internet, Site};
use crate::error::Result;
use crate::{Host, Process};

/// A STUN and TURN server. It has a second address, so that it can answer from another.
#[derive(Debug)]
pub struct Coturn {
    /// Its host.
    pub host: Host,
    /// Its first address.
    pub address: String,
    process: Process,
}

impl Coturn {
    /// The options that give the user `lab` the password `secret`.
    pub const ACCOUNT: &str = "--lt-cred-mech --user lab:secret";

    /// Starts it on a new host, with these options. Without `--cert`, it has no TLS.
    pub fn start(internet: &Internet, options: &str) -> Result<Self> {
        let (host, address) = internet.server("turn")?;
        host.address("wan", &format!("{address}0/24"))?;
        Ok(Self { process: launch(&host, &address, options)?, host, address })
    }

    /// Kills it, and starts another with these options.
    pub fn restart(&mut self, options: &str) -> Result<()> {
        self.process.kill();
        self.process = launch(&self.host, &self.address, options)?;
        Ok(())
    }

    /// The value of `--turn` for [`Coturn::ACCOUNT`].
    pub fn url(&self) -> String {
        format!("turn:lab:secret@{}", self.address)
    }
}

fn launch(host: &Host, address: &str, options: &str) -> Result<Process> {
    let process = host.start(&format!(
        "turnserver -n --log-file stdout --pidfile turn.pid --db turn.db --no-cli --no-dtls --realm lab \
         --relay-threads 1 --listening-ip {address} --listening-ip {address}0 --relay-ip {address} {options}"
    ))?;
    host.until(&format!(
        "ss -Hln src {address}0:3479 | grep udp && ss -Hlnt src {address}:3478 | grep ."
    ))?;
    Ok(process)
}

impl Site {
    /// Starts miniupnpd on the gateway, with no mappings, and with these further lines of settings.
    pub fn start_miniupnpd(&self, settings: &str) -> Result<Process> {
        let name = format!("{}-upnp", self.gateway.name());
        self.gateway.sh(&format!(
            "cat > {name}.conf <<END
ext_ifname=wan
listening_ip=lan
http_port=5000
uuid=00000000-0000-0000-0000-000000000000
upnp_table_name=upnp
upnp_nat_table_name=upnp
{settings}
END
nft -f - <<END
table inet upnp
delete table inet upnp
table inet upnp {{
    chain miniupnpd {{ }}
    chain prerouting_miniupnpd {{ }}
    chain postrouting_miniupnpd {{ }}
    chain inward {{ type nat hook prerouting priority dstnat - 1; jump prerouting_miniupnpd; }}
}}
END"
        ))?;
        let process =
            self.gateway.start(&format!("miniupnpd -d -4 -f {name}.conf -P {name}.pid"))?;
        self.gateway.until("ss -Hlnu | grep -E ':(1900|5351) '")?;
        Ok(process)
    }
}
