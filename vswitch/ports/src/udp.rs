//! The UDP sockets under a network's links: one for each worker, all on one port.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use libc::{BPF_ABS, BPF_ALU, BPF_B, BPF_JA, BPF_JMP, BPF_JSET, BPF_LD, BPF_MOD, BPF_RET};
use quinn_udp::UdpSocketState;
use socket2::{Domain, Socket, Type};
use vswitch_packet::Pool;

use crate::io::{Channel, Datagrams, Io, Medium, Outgoing, Token};
use crate::sys::{self, bpf};

/// How long GSO stays off after a refusal. The route, and so the device, may have changed by then.
const GSO_PAUSE: Duration = Duration::from_secs(10);
/// The `BPF_RET` operand that returns the accumulator.
const BPF_A: u32 = 0x10;

/// Which byte of a datagram, modulo the number of workers, names the worker that it is for.
#[derive(Clone, Copy, Debug)]
pub struct Steering {
    /// The byte's offset when the datagram's first bit is set.
    pub long_header: u32,
    /// Its offset otherwise.
    pub short_header: u32,
}

/// A bound UDP port.
pub struct UdpSockets {
    sockets: Vec<Arc<Channel>>,
    address: SocketAddr,
    max_segments: usize,
}

fn bind(address: SocketAddr, shared: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_port(shared)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Sets a socket's options, and returns how many datagrams one send may hold.
fn prepare(socket: &Socket, offloads: bool) -> io::Result<usize> {
    sys::enlarge_buffers(socket)?;
    let state = UdpSocketState::new(socket.into())?;
    if !offloads && state.gro_segments() > 1 {
        sys::set_option(socket, libc::SOL_UDP, libc::UDP_GRO, 0)?;
    }
    Ok(if offloads { state.max_gso_segments() } else { 1 })
}

impl UdpSockets {
    /// Binds `address`. `[::]` serves IPv4 too. With `offloads`, GSO and GRO are used if the kernel
    /// has them.
    pub fn bind(
        address: SocketAddr,
        workers: usize,
        steering: Steering,
        offloads: bool,
    ) -> io::Result<UdpSockets> {
        // Binding alone first shows that the port is free: a shared bind would join another's group.
        let address = UdpSocket::from(bind(address, false)?).local_addr()?;
        let mut bound = UdpSockets { sockets: Vec::new(), address, max_segments: 1 };
        for _ in 0..workers {
            let socket = bind(address, workers > 1)?;
            bound.max_segments = prepare(&socket, offloads)?;
            bound.sockets.push(Arc::new(Channel::new(socket.into(), Medium::Udp)));
        }
        if workers > 1 {
            let program = [
                bpf(BPF_LD | BPF_B | BPF_ABS, 0, 0, 0),
                bpf(BPF_JMP | BPF_JSET, 0, 2, 0x80),
                bpf(BPF_LD | BPF_B | BPF_ABS, 0, 0, steering.long_header),
                bpf(BPF_JMP | BPF_JA, 0, 0, 1),
                bpf(BPF_LD | BPF_B | BPF_ABS, 0, 0, steering.short_header),
                bpf(BPF_ALU | BPF_MOD, 0, 0, workers as u32),
                bpf(BPF_RET | BPF_A, 0, 0, 0),
            ];
            sys::attach(&bound.sockets[0], libc::SO_ATTACH_REUSEPORT_CBPF, &program)?;
        }
        Ok(bound)
    }

    /// Binds one further socket like these, on any free port.
    pub fn another(&self) -> io::Result<UdpQueue> {
        let socket = bind((self.address.ip(), 0).into(), false)?;
        prepare(&socket, self.max_segments > 1)?;
        Ok(UdpQueue { socket: Arc::new(Channel::new(socket.into(), Medium::Udp)), ..self.queue(0) })
    }

    /// The bound address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Whether datagrams can be sent to `remote`: IPv4 needs an IPv4 address or `[::]`.
    pub fn reaches(&self, remote: SocketAddr) -> bool {
        self.address.is_ipv4() == remote.is_ipv4()
            || self.address.is_ipv6() && self.address.ip().is_unspecified()
    }

    /// The socket of the worker with this index.
    pub fn queue(&self, worker: usize) -> UdpQueue {
        UdpQueue {
            socket: self.sockets[worker].clone(),
            ipv6: self.address.is_ipv6(),
            max_segments: self.max_segments,
            gso_paused_until: None,
        }
    }
}

/// One worker's socket.
pub struct UdpQueue {
    socket: Arc<Channel>,
    ipv6: bool,
    max_segments: usize,
    gso_paused_until: Option<Instant>,
}

impl UdpQueue {
    /// The descriptor on which datagrams arrive.
    pub fn source(&self) -> Arc<Channel> {
        self.socket.clone()
    }

    /// How many datagrams one send may hold now.
    pub fn max_segments(&self, now: Instant) -> usize {
        if self.gso_paused_until.is_some_and(|end| now < end) { 1 } else { self.max_segments }
    }

    /// Sends one or more datagrams. If the kernel refuses them, they come back with `token`.
    pub fn send(&self, mut datagrams: Datagrams, token: Token, io: &mut Io, pool: &mut Pool) {
        if self.ipv6 {
            let mapped = |ip| match ip {
                IpAddr::V4(ip) => ip.to_ipv6_mapped().into(),
                other => other,
            };
            datagrams.to.set_ip(mapped(datagrams.to.ip()));
            datagrams.from = datagrams.from.map(mapped);
        }
        io.send(token, &self.socket, Outgoing::Datagrams(datagrams), pool);
    }

    /// Sends refused datagrams again one by one if GSO may be to blame, and says whether it did.
    pub fn resend_singly(
        &mut self,
        refused: &Datagrams,
        errno: i32,
        now: Instant,
        (token, io, pool): (Token, &mut Io, &mut Pool),
    ) -> bool {
        let (Some(size), libc::EIO | libc::EINVAL) = (refused.segment_size, errno) else {
            return false;
        };
        self.gso_paused_until = Some(now + GSO_PAUSE);
        for segment in refused.bytes.chunks(size) {
            let mut bytes = io.spare_buffer();
            bytes.extend_from_slice(segment);
            self.send(Datagrams { bytes, segment_size: None, ..*refused }, token, io, pool);
        }
        true
    }
}

/// The source address that the host would use towards `remote`, and the longest UDP payload that
/// its route takes. Nothing is sent.
pub fn route_to(remote: SocketAddr) -> io::Result<(IpAddr, usize)> {
    let socket = Socket::new(Domain::for_address(remote), Type::DGRAM, None)?;
    socket.connect(&remote.into())?;
    let ([mtu], headers) = match remote {
        SocketAddr::V4(_) => (sys::option(&socket, libc::IPPROTO_IP, libc::IP_MTU)?, 20 + 8),
        SocketAddr::V6(_) => (sys::option(&socket, libc::IPPROTO_IPV6, libc::IPV6_MTU)?, 40 + 8),
    };
    Ok((UdpSocket::from(socket).local_addr()?.ip(), (mtu as usize).saturating_sub(headers)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::io::{Completion, Doorbell, Engine};

    const STEERING: Steering = Steering { long_header: 6, short_header: 1 };

    fn loopback(workers: usize) -> UdpSockets {
        UdpSockets::bind("127.0.0.1:0".parse().unwrap(), workers, STEERING, true).unwrap()
    }

    fn next(io: &mut Io, pool: &mut Pool) -> Vec<Completion> {
        let mut done = Vec::new();
        for _ in 0..100 {
            io.turn(Some(Duration::from_millis(100)), &mut done, pool).unwrap();
            if !done.is_empty() {
                return done;
            }
        }
        panic!("nothing completed");
    }

    #[test]
    fn when_gso_is_refused_the_same_datagrams_are_sent_singly() {
        for engine in [Engine::Uring, Engine::Epoll] {
            let (sender, receiver) = (loopback(1), UdpSocket::bind("127.0.0.1:0").unwrap());
            // Linux refuses GSO on a socket without checksums.
            sys::set_option(&sender.sockets[0], libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
            let (pool, now) = (&mut Pool::default(), Instant::now());
            let (mut io, _) = Io::new(engine, &Doorbell::new().unwrap()).unwrap();
            let mut queue = sender.queue(0);
            let (bytes, to) = (b"aaabbbc".to_vec(), receiver.local_addr().unwrap());
            queue.send(
                Datagrams { bytes, to, from: None, segment_size: Some(3), ttl: None },
                0,
                &mut io,
                pool,
            );

            let [Completion::Refused { outgoing: Outgoing::Datagrams(refused), errno, .. }] =
                &next(&mut io, pool)[..]
            else {
                panic!("the send was not refused");
            };
            assert!(queue.resend_singly(refused, *errno, now, (0, &mut io, pool)));
            io.turn(Some(Duration::ZERO), &mut Vec::new(), pool).unwrap();
            receiver.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
            for expected in [&b"aaa"[..], b"bbb", b"c"] {
                let mut buffer = [0; 16];
                let len = receiver.recv(&mut buffer).unwrap();
                assert_eq!(&buffer[..len], expected);
            }
            assert_eq!(queue.max_segments(now), 1);
            assert!(queue.max_segments(now + GSO_PAUSE) > 1);
        }
    }

    #[test]
    fn a_datagram_reaches_the_worker_that_it_names() {
        for engine in [Engine::Uring, Engine::Epoll] {
            let (sockets, sender) = (loopback(3), UdpSocket::bind("127.0.0.1:0").unwrap());
            let pool = &mut Pool::default();
            let (mut io, _) = Io::new(engine, &Doorbell::new().unwrap()).unwrap();
            (0..3).for_each(|n| io.watch(n, sockets.queue(n as usize).source()).unwrap());
            for (datagram, worker) in [([0x40, 5, 0, 0, 0, 0, 0], 2), ([0xc0, 5, 0, 0, 0, 0, 4], 1)]
            {
                sender.send_to(&datagram, sockets.address()).unwrap();
                let [Completion::Datagrams { token, bytes, arrival }] = &next(&mut io, pool)[..]
                else {
                    panic!("no datagram arrived");
                };
                assert_eq!((*token, &**bytes), (worker, &datagram[..]));
                assert_eq!(arrival.from, sender.local_addr().unwrap());
                assert_eq!(arrival.to, Some(sockets.address().ip()));
            }
        }
    }

    #[test]
    fn a_port_in_use_is_not_shared() {
        let first = loopback(2);
        let error = UdpSockets::bind(first.address(), 2, STEERING, true).err().unwrap();
        assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
    }
}
