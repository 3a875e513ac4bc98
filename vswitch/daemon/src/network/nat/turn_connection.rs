//! One connection to a TURN server, over UDP, TCP or TLS. Nothing here blocks but a name's look-up.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use mio::net::{TcpStream, UdpSocket};
use mio::{Interest, Registry, Token};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use vswitch_nat::discovery::{Transport, stun};

/// With this much unsent on a stream, further packets are dropped, as a router would drop them.
const MAX_BACKLOG: usize = 128 << 10;
const READ_LEN: usize = 16 << 10;

pub trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

pub enum Connection {
    Datagrams(UdpSocket),
    Stream { stream: Box<dyn Stream>, inbox: Vec<u8>, outbox: Vec<u8> },
}

/// Trusts the system's authorities, or those in `SSL_CERT_FILE`.
fn tls_client(host: &str) -> io::Result<ClientConnection> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let config = ClientConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)
}

/// What a call gave, or nothing if it would have had to wait.
fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

impl Connection {
    /// Starts to connect to `address`, which is one of those of `host`.
    pub fn open(
        (host, address): (&str, SocketAddr),
        transport: Transport,
        (registry, token): (&Registry, Token),
    ) -> io::Result<Connection> {
        if transport == Transport::Udp {
            let any = if address.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let mut socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
            socket.connect(address)?;
            registry.register(&mut socket, token, Interest::READABLE)?;
            return Ok(Connection::Datagrams(socket));
        }
        let mut tcp = TcpStream::connect(address)?;
        tcp.set_nodelay(true)?;
        registry.register(&mut tcp, token, Interest::READABLE | Interest::WRITABLE)?;
        let stream: Box<dyn Stream> = match transport {
            Transport::Tls => Box::new(StreamOwned::new(tls_client(host)?, tcp)),
            _ => Box::new(tcp),
        };
        Ok(Connection::Stream { stream, inbox: Vec::new(), outbox: Vec::new() })
    }

    pub fn is_congested(&self) -> bool {
        matches!(self, Connection::Stream { outbox, .. } if outbox.len() > MAX_BACKLOG)
    }

    /// Sends what it can of these messages, and of any before them.
    pub fn send(&mut self, mut messages: impl Iterator<Item = Vec<u8>>) -> io::Result<()> {
        match self {
            Connection::Datagrams(socket) => {
                messages.try_for_each(|it| unless_blocked(socket.send(&it)).map(drop))
            }
            Connection::Stream { stream, outbox, .. } => {
                messages.for_each(|message| outbox.extend(message));
                while !outbox.is_empty()
                    && let Some(len @ 1..) = unless_blocked(stream.write(outbox))?
                {
                    outbox.drain(..len);
                }
                unless_blocked(stream.flush()).map(drop)
            }
        }
    }

    /// The next message that has arrived whole.
    pub fn receive(&mut self) -> io::Result<Option<Vec<u8>>> {
        let buffer = &mut [0; READ_LEN];
        match self {
            Connection::Datagrams(socket) => {
                Ok(unless_blocked(socket.recv(buffer))?.map(|len| buffer[..len].to_vec()))
            }
            Connection::Stream { stream, inbox, .. } => loop {
                if let Some(len) = stun::whole_message(inbox) {
                    return Ok(Some(inbox.drain(..len).collect()));
                }
                match unless_blocked(stream.read(buffer))? {
                    Some(0) => return Err(io::Error::other("it closed the connection")),
                    Some(len) => inbox.extend(&buffer[..len]),
                    None => return Ok(None),
                }
            },
        }
    }
}
