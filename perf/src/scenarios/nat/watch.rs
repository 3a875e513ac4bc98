//! Whether two sites are connected, and directly, judged from outside the subject.
//!
//! Each host sends the other datagrams of a size that nothing else has. They have come directly if
//! the receiver's router got a packet of about that size from the other site's outside address.

use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use vswitch_lab::{Site, Wire, observe_for};

use crate::subjects::Rendezvous;

const PORT: u16 = 7;
const PAYLOAD: usize = 700;
/// The sizes of a frame that holds such a datagram in any subject's tunnel.
const TELLTALE: Range<usize> = 760..960;
/// Nebula looks for a better path only once in a thousand packets, so it must get that many.
const BURST: usize = 16;
/// The time between bursts grows from the first to the second, as the wait grows longer.
const PERIOD: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(250));

struct End {
    socket: UdpSocket,
    wan: Wire,
    outside: Ipv4Addr,
    /// When a datagram first arrived, and when one first did directly.
    heard: Option<Duration>,
    heard_directly: Option<Duration>,
}

pub struct Watch {
    ends: [End; 2],
    start: Instant,
}

impl Watch {
    pub fn new(sites: &[Site; 2]) -> Result<Self> {
        let [a, b] = sites.each_ref().map(|site| -> Result<End> {
            let socket = site.host.enter(|| UdpSocket::bind(("0.0.0.0", PORT)))??;
            socket.set_nonblocking(true)?;
            let (wan, outside) = (Wire::open(&site.router, "wan")?, site.outside.parse()?);
            Ok(End { socket, wan, outside, heard: None, heard_directly: None })
        });
        Ok(Self { ends: [a?, b?], start: Instant::now() })
    }

    /// How long it took until datagrams had crossed both ways.
    pub fn connected(&self) -> Option<Duration> {
        Some(self.ends[0].heard?.max(self.ends[1].heard?))
    }

    /// The same, directly.
    pub fn direct(&self) -> Option<Duration> {
        Some(self.ends[0].heard_directly?.max(self.ends[1].heard_directly?))
    }

    /// Sends and looks until `is_done` says so, or the time is `end`.
    pub fn until(&mut self, end: Instant, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_done(self) && Instant::now() < end {
            // A host answers only once it is called, so that it does not ask for one that is not there.
            let is_called = self.ends[0].heard.is_some();
            for (from, to) in
                [(1, 0), (0, 1)].into_iter().take(1 + usize::from(is_called)).cycle().take(BURST)
            {
                // One that cannot be sent is one that was lost.
                let _ = self.ends[from]
                    .socket
                    .send_to(&[0; PAYLOAD], (Rendezvous::ADDRESSES[to], PORT));
            }
            observe_for((self.start.elapsed() / 50).clamp(PERIOD.0, PERIOD.1))?;
            for (own, other) in [(0, 1), (1, 0)] {
                let source = self.ends[other].outside;
                self.ends[own].look(source, self.start.elapsed())?;
            }
        }
        Ok(())
    }
}

impl End {
    fn look(&mut self, other: Ipv4Addr, now: Duration) -> Result<()> {
        let frames = self.wan.drain()?;
        if std::iter::from_fn(|| self.socket.recv(&mut [0; PAYLOAD]).ok()).count() > 0 {
            self.heard.get_or_insert(now);
            if frames
                .iter()
                .any(|it| TELLTALE.contains(&it.bytes.len()) && it.bytes[26..30] == other.octets())
            {
                self.heard_directly.get_or_insert(now);
            }
        }
        Ok(())
    }
}
