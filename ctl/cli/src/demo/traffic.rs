//! The demo's own ping and TCP stream.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hdrhistogram::Histogram;
use socket2::{Domain, Protocol, Socket, Type};
use vswitch_packet::checksum;

use super::namespace::Namespace;

const PING_TIMEOUT: Duration = Duration::from_millis(200);
const TCP_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Pinger {
    socket: Socket,
    sequence: u16,
}

impl Pinger {
    pub fn new(from: &Namespace, to: Ipv4Addr) -> Result<Pinger> {
        let socket =
            from.enter(|| Ok(Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?))?;
        socket.set_read_timeout(Some(PING_TIMEOUT))?;
        socket.connect(&SocketAddr::from((to, 0)).into())?;
        Ok(Pinger { socket, sequence: 0 })
    }

    /// The round trips of those of `count` echo requests that are answered, in microseconds.
    pub fn ping(&mut self, count: u32) -> Result<Histogram<u64>> {
        let mut round_trips = Histogram::new(3)?;
        for _ in 0..count {
            self.sequence = self.sequence.wrapping_add(1);
            let mut request = [0; 64];
            request[0] = 8;
            request[6..8].copy_from_slice(&self.sequence.to_be_bytes());
            let sum = !checksum::sum(&request);
            request[2..4].copy_from_slice(&sum.to_be_bytes());
            let (sent, mut reply) = (Instant::now(), [0; 128]);
            self.socket.send(&request)?;
            // A reply comes with its IP header, of 20 bytes.
            while self.socket.read(&mut reply).is_ok() {
                if reply[20] == 0 && reply[24..28] == request[4..8] {
                    round_trips.record(sent.elapsed().as_micros() as u64)?;
                    break;
                }
            }
        }
        Ok(round_trips)
    }
}

/// Sends one stream for `time`, and returns the gigabits a second that arrived.
pub fn stream(
    from: &Namespace,
    (to, address): (&Namespace, Ipv4Addr),
    time: Duration,
) -> Result<f64> {
    let listener = to.enter(|| Ok(TcpListener::bind((address, 0))?))?;
    let mut sender =
        from.enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, TCP_TIMEOUT)?))?;
    let (mut receiver, start) = (listener.accept()?.0, Instant::now());
    sender.set_write_timeout(Some(TCP_TIMEOUT))?;
    receiver.set_read_timeout(Some(TCP_TIMEOUT))?;
    let counter = std::thread::spawn(move || -> io::Result<usize> {
        let (mut buffer, mut total) = (vec![0; 1 << 17], 0);
        loop {
            match receiver.read(&mut buffer)? {
                0 => return Ok(total),
                len => total += len,
            }
        }
    });
    let (block, mut sent) = (vec![0x5a; 1 << 17], 0);
    while start.elapsed() < time {
        sender.write_all(&block)?;
        sent += block.len();
    }
    sender.shutdown(Shutdown::Write)?;
    let received = counter.join().map_err(|_| anyhow!("the receiver panicked"))??;
    ensure!(received == sent, "{sent} bytes were sent, and {received} arrived");
    Ok(8e-9 * received as f64 / start.elapsed().as_secs_f64())
}
