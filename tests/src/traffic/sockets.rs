//! TCP and UDP through the hosts' own stacks, which verify every checksum that they are given.

use std::io::{self, Read, Write};
use std::net::{
    IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket,
};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use crate::Host;
use crate::error::{During, Error, Result};
use crate::wait::{self, Deadline, GLANCE, PATIENCE};

/// The period of a stream's contents: a prime, so that no misplaced segment is likely to match.
const PERIOD: usize = 262_139;

/// A datagram that has not come after this much silence is taken for lost.
const SILENCE: Duration = Duration::from_secs(1);

impl Host {
    /// Makes a socket on a port that may only just have been closed. A child that another thread is
    /// starting holds a copy of every socket until it runs its program.
    pub(super) fn bind<T: Send>(&self, bind: impl Fn() -> io::Result<T> + Sync) -> Result<T> {
        wait::until("a port to be free", || match self.enter(&bind)? {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => Ok(None),
            outcome => outcome.map(Some).during("bind a socket"),
        })
    }
}

/// One way between two hosts, to send TCP or UDP along.
#[derive(Clone, Debug)]
pub struct Traffic {
    from: Host,
    to: Host,
    target: SocketAddr,
    arrival_port: u16,
    limit: Duration,
}

impl Traffic {
    /// Traffic that `from` addresses to `target`, as `10.0.0.2:80` or `[fd00::2]:80`, and that
    /// `to` accepts on any of its addresses.
    pub fn new(from: &Host, to: &Host, target: &str) -> Result<Self> {
        let target: SocketAddr =
            target.parse().map_err(|_| Error::Unexpected(format!("{target} is not IP:PORT")))?;
        let (from, to) = (from.clone(), to.clone());
        Ok(Self { from, to, target, arrival_port: target.port(), limit: PATIENCE })
    }

    /// Expects the traffic on another port, as when a rule rewrites it.
    pub fn arriving_on(self, arrival_port: u16) -> Self {
        Self { arrival_port, ..self }
    }

    /// Gives the traffic `limit` instead of [`PATIENCE`].
    pub fn within(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    /// Sends `len` bytes over one connection, checks each, and returns how long they took.
    pub fn tcp(&self, len: usize) -> Result<Duration> {
        let deadline = Deadline::after(self.limit);
        let (sender, receiver) = self.connect()?;
        let pattern = noise(0, PERIOD);
        let start = Instant::now();
        thread::scope(|scope| {
            let sending = scope.spawn(|| send_stream(&sender, &pattern, len, deadline));
            let received = check_stream(&receiver, &pattern, len, deadline);
            // If the receiver has given up, this releases the sender.
            let _ = sender.shutdown(Shutdown::Both);
            received.and(sending.join().expect("sending does not panic"))
        })?;
        Ok(start.elapsed())
    }

    /// Opens a connection, and returns its end on the first host and its end on the second.
    ///
    /// A read or write on either fails with `WouldBlock` after a tenth of a second.
    pub fn connect(&self) -> Result<(TcpStream, TcpStream)> {
        let here = self.wildcard(self.arrival_port);
        let listener = self.to.bind(|| TcpListener::bind(here))?;
        listener.set_nonblocking(true).during("make a socket non-blocking")?;
        let client = self
            .from
            .enter(|| TcpStream::connect_timeout(&self.target, self.limit))?
            .during(format!("connect from host {} to {}", self.from.name(), self.target))?;
        let accept = || Ok(listener.accept().ok());
        let (server, _) = wait::until_within(self.limit, "a connection", accept)?;
        for end in [&client, &server] {
            end.set_read_timeout(Some(GLANCE)).during("set a time-out")?;
            end.set_write_timeout(Some(GLANCE)).during("set a time-out")?;
        }
        Ok((client, server))
    }

    /// Sends `count` datagrams of `len` bytes, at least four, in one burst, checks each that
    /// arrives, and returns their numbers, from 0, in the order of arrival.
    pub fn udp(&self, count: u32, len: usize) -> Result<Vec<u32>> {
        let bind = |host: &Host, port| host.bind(|| UdpSocket::bind(self.wildcard(port)));
        let receiver = bind(&self.to, self.arrival_port)?;
        let sender = bind(&self.from, 0)?;
        deepen(&receiver)?;
        receiver.set_read_timeout(Some(GLANCE)).during("set a time-out")?;
        thread::scope(|scope| {
            let receiving = scope.spawn(|| self.check_datagrams(&receiver, count, len));
            for number in 0..count {
                sender.send_to(&datagram(number, len), self.target).during("send a datagram")?;
            }
            receiving.join().expect("receiving does not panic")
        })
    }

    fn check_datagrams(&self, socket: &UdpSocket, count: u32, len: usize) -> Result<Vec<u32>> {
        let deadline = Deadline::after(self.limit);
        let (mut numbers, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        while numbers.len() < count as usize {
            deadline.check("datagrams")?;
            let got = match Deadline::after(SILENCE).retry("UDP", || socket.recv(&mut buffer)) {
                Err(Error::Timeout { .. }) => break,
                got => &buffer[..got?],
            };
            let number = got.first_chunk().map(|bytes| u32::from_be_bytes(*bytes));
            let intact = number.filter(|&number| got == datagram(number, len));
            numbers.push(intact.ok_or_else(|| {
                Error::Unexpected(format!("a datagram of {} bytes arrived damaged", got.len()))
            })?);
        }
        Ok(numbers)
    }

    fn wildcard(&self, port: u16) -> SocketAddr {
        let any: IpAddr = match self.target {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        SocketAddr::new(any, port)
    }
}

/// Gives a socket room for a burst, so that a slow test is not mistaken for a lossy network.
pub(super) fn deepen(socket: &impl std::os::fd::AsFd) -> Result<()> {
    const BYTES: usize = 16 << 20;
    // Only real root may exceed the system's maximum.
    setsockopt(socket, sockopt::RcvBufForce, &BYTES)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &BYTES))
        .during("enlarge a receive buffer")
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn datagram(number: u32, len: usize) -> Vec<u8> {
    [&number.to_be_bytes()[..], &noise(number.into(), len.saturating_sub(4))].concat()
}

fn send_stream(mut to: &TcpStream, pattern: &[u8], len: usize, deadline: Deadline) -> Result<()> {
    let mut sent = 0;
    while sent < len {
        let next = &pattern[sent % PERIOD..];
        sent += deadline.retry("room to send", || to.write(&next[..next.len().min(len - sent)]))?;
    }
    Ok(())
}

fn check_stream(
    mut from: &TcpStream,
    pattern: &[u8],
    len: usize,
    deadline: Deadline,
) -> Result<()> {
    let (mut checked, mut buffer) = (0, vec![0; PERIOD]);
    while checked < len {
        let expected = &pattern[checked % PERIOD..];
        let what = format!("byte {checked} of a stream of {len}");
        let got = deadline.retry(&what, || from.read(&mut buffer[..expected.len()]))?;
        if got == 0 || buffer[..got] != expected[..got] {
            return Err(Error::Unexpected(format!("cut off or damaged after {what}")));
        }
        checked += got;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Lab;

    #[test]
    fn one_wrong_byte_fails_a_stream() {
        let lab = Lab::new().unwrap();
        let host = lab.host("a").unwrap();
        let (sender, receiver) =
            Traffic::new(&host, &host, "127.0.0.1:80").unwrap().connect().unwrap();
        let (pattern, deadline) = (noise(0, PERIOD), Deadline::after(PATIENCE));
        let mut altered = pattern.clone();
        altered[999] ^= 1;
        send_stream(&sender, &altered, 1_000, deadline).unwrap();
        let verdict = check_stream(&receiver, &pattern, 1_000, deadline);
        assert!(matches!(verdict, Err(Error::Unexpected(_))));
    }
}
