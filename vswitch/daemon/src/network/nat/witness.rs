//! Standing witness for another member's trials of its NAT.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use vswitch_nat::discovery::stun::{self, Ticket};

use crate::network::socket::{bind_any_port, sendable};

/// How long a reflector answers, and how often.
const REFLECTION: Duration = Duration::from_secs(2);
const MAX_REFLECTIONS: usize = 4;
/// The most requests that are served in a second.
const MAX_REQUESTS: u32 = 64;

#[derive(Default)]
pub struct Witnessing {
    second: u64,
    requests: u32,
}

impl Witnessing {
    /// A new socket on `own`, unless too many have been asked for.
    pub fn open(&mut self, own: IpAddr, now_ms: u64) -> io::Result<UdpSocket> {
        let earlier = if self.second == now_ms / 1000 { self.requests } else { 0 };
        (self.second, self.requests) = (now_ms / 1000, earlier + 1);
        if earlier < MAX_REQUESTS {
            bind_any_port(own)
        } else {
            Err(io::ErrorKind::QuotaExceeded.into())
        }
    }
}

pub fn call(socket: &UdpSocket, ticket: Ticket, to: SocketAddr) -> io::Result<()> {
    socket.send_to(&stun::answer(ticket, to), sendable(socket, to)).map(drop)
}

/// Answers only the member that chose the ticket, on a thread of its own.
pub fn reflect(socket: UdpSocket, ticket: Ticket) -> io::Result<()> {
    let serve = move || -> io::Result<()> {
        let (end, buffer, mut answers) = (Instant::now() + REFLECTION, &mut [0; 128], 0);
        while answers < MAX_REFLECTIONS {
            socket.set_read_timeout(Some(end.saturating_duration_since(Instant::now())))?;
            let (len, from) = socket.recv_from(buffer)?;
            if stun::read_request(&buffer[..len]) == Some(ticket) {
                call(&socket, ticket, SocketAddr::new(from.ip().to_canonical(), from.port()))?;
                answers += 1;
            }
        }
        Ok(())
    };
    std::thread::Builder::new().name("reflector".to_owned()).spawn(serve).map(drop)
}
