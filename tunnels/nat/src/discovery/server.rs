//! STUN and TURN servers, as people write them (RFC 7064 and RFC 7065).

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

const PORT: u16 = 3478;
const TLS_PORT: u16 = 5349;
const MAX_HOST: usize = 253;
/// RFC 8489, section 14.3.
const MAX_CREDENTIAL: usize = 508;

/// Why text names no server. None repeats the text, which may hold a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says what it is")]
pub enum ServerError {
    #[error(
        "a server is a host name or an address, and may have a port, as in stun.example.org:3478"
    )]
    Host,
    #[error("a TURN server is written turn:USER:PASSWORD@HOST[:PORT], or with turns: for TLS")]
    Form,
    #[error("a TURN user name or password has 1 to {MAX_CREDENTIAL} bytes of UTF-8")]
    Credential,
    #[error("the only option is ?transport=udp or ?transport=tcp, and turns: is always over TCP")]
    Option,
}

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Server {
    /// A DNS name or an IP address.
    pub host: String,
    /// The port.
    pub port: u16,
}

impl Server {
    fn parse(text: &str, usual_port: u16) -> Result<Server, ServerError> {
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
            None => (text, Some(usual_port)),
        };
        let is_name = |host: &&str| {
            (1..=MAX_HOST).contains(&host.len())
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        let host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inside) => Some(inside).filter(|it| it.parse::<Ipv6Addr>().is_ok()),
            None => Some(host).filter(is_name),
        };
        let (host, port) = host.zip(port).ok_or(ServerError::Host)?;
        Ok(Server { host: host.to_owned(), port })
    }
}

/// Reads a STUN server.
impl FromStr for Server {
    type Err = ServerError;

    fn from_str(text: &str) -> Result<Server, ServerError> {
        let text = text.trim();
        let bare = text.strip_prefix("stun:").filter(|rest| rest.parse::<u16>().is_err());
        Server::parse(bare.map_or(text, |rest| rest.trim_start_matches('/')), PORT)
    }
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.parse() {
            Ok(IpAddr::V6(_)) => write!(out, "[{}]:{}", self.host, self.port),
            _ => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

/// How a node talks to a TURN server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant is a protocol")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl fmt::Display for Transport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Transport::Udp => "UDP",
            Transport::Tcp => "TCP",
            Transport::Tls => "TLS",
        })
    }
}

/// A TURN server, and an account on it. Its printed forms leave out the password.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TurnServer {
    /// Where it is.
    pub server: Server,
    /// The transports to try, in order.
    pub transports: Vec<Transport>,
    pub(super) user: String,
    pub(super) password: String,
}

impl FromStr for TurnServer {
    type Err = ServerError;

    /// Time-limited user names have a colon, so the password starts after the last one.
    fn from_str(text: &str) -> Result<TurnServer, ServerError> {
        let (scheme, rest) = text.trim().split_once(':').ok_or(ServerError::Form)?;
        let (account, place) =
            rest.trim_start_matches('/').rsplit_once('@').ok_or(ServerError::Form)?;
        let (user, password) = account.rsplit_once(':').ok_or(ServerError::Form)?;
        let (place, option) = place.split_once('?').unwrap_or((place, ""));
        let (transports, port) = match (scheme, option) {
            ("turn", "") => (vec![Transport::Udp, Transport::Tcp], PORT),
            ("turn", "transport=udp") => (vec![Transport::Udp], PORT),
            ("turn", "transport=tcp") => (vec![Transport::Tcp], PORT),
            ("turns", "" | "transport=tcp") => (vec![Transport::Tls], TLS_PORT),
            ("turn" | "turns", _) => return Err(ServerError::Option),
            _ => return Err(ServerError::Form),
        };
        let [user, password] = [user, password].map(|text| {
            let text = percent_decode_str(text).decode_utf8().ok().map(String::from);
            text.filter(|it| (1..=MAX_CREDENTIAL).contains(&it.len()))
                .ok_or(ServerError::Credential)
        });
        Ok(TurnServer {
            server: Server::parse(place, port)?,
            transports,
            user: user?,
            password: password?,
        })
    }
}

impl fmt::Display for TurnServer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, option) = match self.transports[..] {
            [Transport::Tls] => ("turns", ""),
            [Transport::Tcp] => ("turn", "?transport=tcp"),
            [Transport::Udp] => ("turn", "?transport=udp"),
            _ => ("turn", ""),
        };
        write!(out, "{scheme}:{}@{}{option}", self.user, self.server)
    }
}

impl fmt::Debug for TurnServer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stun_server_needs_only_its_host() {
        let read = |text: &str| text.parse::<Server>().map(|it| it.to_string());
        for text in ["s.example", " stun:s.example", "stun://s.example:3478"] {
            assert_eq!(read(text).unwrap(), "s.example:3478");
        }
        assert_eq!(read("[2001:db8::1]").unwrap(), "[2001:db8::1]:3478");
        assert_eq!(read("stun:9").unwrap(), "stun:9");
        for text in ["", "a b", "s:0", "s:99999", "2001:db8::1", "[s]:1", "stuns:s.example"] {
            assert_eq!(read(text), Err(ServerError::Host), "{text}");
        }
    }

    #[test]
    fn a_turn_server_has_an_account_whose_password_is_never_shown() {
        let server: TurnServer = "turns://1767225600:ann:a/b+%3A@=@t.example".parse().unwrap();
        assert_eq!((&*server.user, &*server.password), ("1767225600:ann", "a/b+:@="));
        assert_eq!(format!("{server:?}"), "turns:1767225600:ann@t.example:5349");
        let transports = |text: &str| text.parse::<TurnServer>().map(|it| it.transports);
        assert_eq!(transports("turn:u:p@t"), Ok(vec![Transport::Udp, Transport::Tcp]));
        assert_eq!(transports("turn:u:p@t:80?transport=tcp"), Ok(vec![Transport::Tcp]));
        assert_eq!(transports("turns:u:p@t?transport=udp"), Err(ServerError::Option));
        assert_eq!(transports("turn:t.example:3478"), Err(ServerError::Form));
        assert_eq!(transports("turn:u:@t"), Err(ServerError::Credential));
    }
}
