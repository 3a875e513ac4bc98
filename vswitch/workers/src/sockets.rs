//! A worker's UDP sockets, as its links see them.

use std::io;
use std::time::Instant;

use vswitch_link::{Datagram, Route, SocketNo, Wire};
use vswitch_nat::Underlay;
use vswitch_packet::Pool;
use vswitch_ports::UdpQueue;
use vswitch_ports::io::{Datagrams, Io, Token};

use crate::worker::Owner;
use crate::{Network, NetworkId};

/// A socket that was opened for a birthday search or a lane.
pub struct Spare {
    pub network: NetworkId,
    pub number: SocketNo,
    pub queue: UdpQueue,
}

/// The spare sockets of all networks, each at the index in its token.
#[derive(Default)]
pub struct Spares(Vec<Option<Spare>>);

impl Spares {
    pub fn get(&mut self, index: u32) -> Option<&mut Spare> {
        self.0.get_mut(index as usize)?.as_mut()
    }

    fn find(&self, network: NetworkId, number: SocketNo) -> Option<(&UdpQueue, Token)> {
        let mut open =
            (0..).zip(&self.0).filter_map(|(index, spare)| Some((index, spare.as_ref()?)));
        let (index, spare) = open.find(|(_, it)| (it.network, it.number) == (network, number))?;
        Some((&spare.queue, Owner::Spare(index).token()))
    }

    fn add(&mut self, spare: Spare, io: &mut Io) -> io::Result<()> {
        let index = self.0.iter().position(Option::is_none).unwrap_or(self.0.len());
        io.watch(Owner::Spare(index as u32).token(), spare.queue.source())?;
        self.0.resize_with(self.0.len().max(index + 1), || None);
        self.0[index] = Some(spare);
        Ok(())
    }

    pub fn close(
        &mut self,
        is_done: impl Fn(&Spare) -> bool,
        io: &mut Io,
        pool: &mut Pool,
    ) -> io::Result<()> {
        for (index, spare) in (0..).zip(&mut self.0) {
            if let Some(_open_until_unwatched) = spare.take_if(|spare| is_done(spare)) {
                io.unwatch(Owner::Spare(index).token(), pool)?;
            }
        }
        Ok(())
    }
}

/// The ways out of one network, for one turn.
pub struct Sockets<'a> {
    pub network: &'a Network,
    pub main: &'a UdpQueue,
    pub spares: &'a mut Spares,
    pub now: Instant,
    pub io: &'a mut Io,
    pub pool: &'a mut Pool,
}

impl Wire for Sockets<'_> {
    fn max_segments(&self) -> usize {
        self.main.max_segments(self.now)
    }

    /// To QUIC and to probes, a datagram with no way out is one that was lost.
    #[inline]
    fn send(&mut self, Datagram { mut bytes, route, segment_size, ttl }: Datagram) -> Vec<u8> {
        match (route, &self.network.turn) {
            (Route::Direct { remote: to, local: from, socket }, _) => {
                let main = (self.main, Owner::Network(self.network.id).token());
                let queue = if socket == SocketNo::MAIN {
                    Some(main)
                } else {
                    self.spares.find(self.network.id, socket)
                };
                if let Some((queue, token)) = queue {
                    queue.send(
                        Datagrams { bytes, to, from, segment_size, ttl },
                        token,
                        self.io,
                        self.pool,
                    );
                    return self.io.spare_buffer();
                }
            }
            (Route::Turn { remote }, Some(turn)) => {
                turn(remote, &bytes, segment_size.unwrap_or(usize::MAX))
            }
            (Route::Turn { .. } | Route::Member { .. }, _) => {}
        }
        bytes.clear();
        bytes
    }

    fn pool(&mut self) -> &mut Pool {
        self.pool
    }
}

impl Underlay for Sockets<'_> {
    /// A search goes on with the sockets that it can get, and a lane is called again later.
    fn open_socket(&mut self, number: SocketNo) {
        let network = self.network.id;
        let queue = self.network.sockets.another();
        let _ = queue.and_then(|queue| self.spares.add(Spare { network, number, queue }, self.io));
    }

    /// A failure of the ring shows again, and is reported, in the next turn.
    fn close_socket(&mut self, number: SocketNo) {
        let is_it = |spare: &Spare| (spare.network, spare.number) == (self.network.id, number);
        let _ = self.spares.close(is_it, self.io, self.pool);
    }
}
