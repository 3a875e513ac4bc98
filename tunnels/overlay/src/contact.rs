//! Where a node may be found.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// An IP address or a DNS name, with a port. A name is looked up anew for every call.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Contact(String);

impl Contact {
    /// The text, which the resolver takes.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The address, unless this is a name.
    pub fn address(&self) -> Option<SocketAddr> {
        self.0.parse().ok()
    }
}

impl From<SocketAddr> for Contact {
    fn from(address: SocketAddr) -> Contact {
        Contact(address.to_string())
    }
}

impl TryFrom<String> for Contact {
    type Error = String;

    fn try_from(text: String) -> Result<Contact, String> {
        let is_name = |(host, port): (&str, &str)| {
            (1..=249).contains(&host.len())
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
                && port.len() <= 5
                && port.parse::<u16>().is_ok_and(|port| port != 0)
        };
        let good = match text.parse::<SocketAddr>() {
            Ok(address) => {
                let ip = address.ip();
                address.port() != 0 && !ip.is_unspecified() && !ip.is_multicast() && text.len() < 64
            }
            Err(_) => text.rsplit_once(':').is_some_and(is_name),
        };
        match good {
            true => Ok(Contact(text)),
            false => Err(format!(
                "{text:?} is not an address or a DNS name with a port, such as gw.example.org:7447"
            )),
        }
    }
}

impl FromStr for Contact {
    type Err = String;

    fn from_str(text: &str) -> Result<Contact, String> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Contact {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_contact_is_a_host_and_a_port() {
        for text in ["192.0.2.1:7447", "[2001:db8::1]:1", "gw.example.org:7447"] {
            assert_eq!(text.parse::<Contact>().unwrap().as_str(), text);
        }
        for text in ["", "192.0.2.1", "gw:0", "0.0.0.0:1", "2001:db8::1:80", "a b:1", "224.0.0.1:5"]
        {
            assert!(text.parse::<Contact>().is_err(), "{text}");
        }
    }
}
