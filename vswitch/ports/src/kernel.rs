//! Sending to TAP devices and packet sockets.

use std::sync::Arc;

use vswitch_packet::{DropReason, Egress, Frame, Pool, vnet};

use crate::Sender;
use crate::io::{Channel, Io, Outgoing, Token};

/// What they can take.
pub(crate) const KERNEL_EGRESS: Egress = Egress { coalesce: true, ..Egress::ANYTHING };

/// A descriptor that takes frames behind a virtio-net header.
pub(crate) struct KernelSender(pub Arc<Channel>);

impl Sender for KernelSender {
    fn send(
        &mut self,
        frames: &mut Vec<Frame>,
        token: Token,
        io: &mut Io,
        pool: &mut Pool,
    ) -> Result<(), DropReason> {
        for mut frame in frames.drain(..) {
            frame.insert(0, &vnet::describe(&frame));
            io.send(token, &self.0, Outgoing::Frame(frame), pool);
        }
        Ok(())
    }
}
