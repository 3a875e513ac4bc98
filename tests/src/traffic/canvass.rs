//! Who reaches whom, over time: a UDP datagram along each of many paths, again and again.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use super::sockets::deepen;
use crate::Node;
use crate::error::{During, Result};
use crate::wait::{Deadline, PATIENCE, observe_for};

const PORT: u16 = 7;
/// The time between two datagrams on one path, and so the precision of the results.
const PERIOD: Duration = Duration::from_millis(50);
/// A path works once it has carried so many in a row, which outlasts a link's idle time-out.
const CALM: usize = 60;

/// Paths between nodes, inside their network.
#[derive(Debug)]
pub struct Canvass {
    ends: Vec<(UdpSocket, String)>,
    paths: Vec<(usize, usize)>,
}

/// What one path has carried.
#[derive(Clone, Copy, Default)]
struct Run {
    /// The round that would continue it.
    next: usize,
    len: usize,
    began: Duration,
}

impl Canvass {
    /// The paths from each of the first `senders` nodes to every other node, and back.
    pub fn new(nodes: &[&Node], senders: usize) -> Result<Self> {
        let open = |node: &&Node| {
            let socket = node.host.bind(|| UdpSocket::bind(("0.0.0.0", PORT)))?;
            socket.set_nonblocking(true).during("make a socket non-blocking")?;
            deepen(&socket)?;
            Ok((socket, node.address.clone()))
        };
        let pairs = (0..senders).flat_map(|one| (one + 1..nodes.len()).map(move |to| (one, to)));
        let paths = pairs.flat_map(|(one, other)| [(one, other), (other, one)]).collect();
        Ok(Self { ends: nodes.iter().map(open).collect::<Result<_>>()?, paths })
    }

    /// Sends until every path works. For each, returns when it began to work without a break,
    /// counted from `start`; that is zero if it lost nothing.
    pub fn outages(&self, start: Instant) -> Result<Vec<Duration>> {
        let (deadline, mut runs) =
            (Deadline::after(PATIENCE), vec![Run::default(); self.paths.len()]);
        self.receive(|_, _| {});
        let mut round = 0;
        while runs.iter().any(|run| run.len < CALM || run.next + 2 < round) {
            deadline.check("every path to work")?;
            for (path, &(from, to)) in self.paths.iter().enumerate() {
                let datagram = [path, round].map(usize::to_ne_bytes);
                // A datagram that cannot be sent is one that was lost.
                let _ =
                    self.ends[from].0.send_to(datagram.as_flattened(), (&*self.ends[to].1, PORT));
            }
            observe_for(PERIOD)?;
            self.receive(|path, sent| {
                let run = &mut runs[path];
                if sent > run.next {
                    (run.len, run.began) = (0, start.elapsed());
                }
                (run.next, run.len) = (run.next.max(sent + 1), run.len + 1);
            });
            round += 1;
        }
        Ok(runs.into_iter().map(|run| run.began).collect())
    }

    fn receive(&self, mut note: impl FnMut(usize, usize)) {
        let mut datagram = [[0; size_of::<usize>()]; 2];
        for (socket, _) in &self.ends {
            while socket.recv(datagram.as_flattened_mut()).is_ok() {
                let [path, round] = datagram.map(usize::from_ne_bytes);
                note(path, round);
            }
        }
    }
}
