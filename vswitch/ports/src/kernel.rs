//! Sending to TAP devices and packet sockets.

use std::sync::Arc;

use vswitch_packet::{DropReason, Egress, Frame, Pool, join_datagrams, vnet};

use crate::Sender;
use crate::io::{Channel, Io, Outgoing, Token};

/// What they can take.
pub(crate) const KERNEL_EGRESS: Egress = Egress { coalesce: true, ..Egress::ANYTHING };

/// A descriptor that takes frames behind a virtio-net header.
pub(crate) struct KernelSender {
    pub channel: Arc<Channel>,
    /// Whether a run of UDP datagrams is handed over as one, to cross the host's stack once.
    pub joins_datagrams: bool,
}

impl Sender for KernelSender {
    fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        token: Token,
        io: &mut Io,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        let mut rest = frames.drain(..);
        loop {
            let joined = self.joins_datagrams.then(|| join_datagrams(rest.as_slice(), pool));
            let outgoing = if let Some((frame, count)) = joined.flatten() {
                rest.by_ref().take(count).for_each(|datagram| pool.give(datagram));
                Outgoing::Joined(described(frame))
            } else if let Some(frame) = rest.next() {
                Outgoing::Frame(described(frame))
            } else {
                return Ok(());
            };
            io.send(token, &self.channel, outgoing, pool);
        }
    }
}

#[inline]
fn described(mut frame: Frame) -> Frame {
    frame.insert(0, &vnet::describe(&frame));
    frame
}
