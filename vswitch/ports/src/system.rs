//! `system` ports: an existing interface, through packet sockets.

use std::io;
use std::sync::Arc;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, SOL_PACKET};
use socket2::{Domain, Socket, Type};
use vswitch_packet::Egress;

use crate::io::{Channel, Medium};
use crate::kernel::{KERNEL_EGRESS, KernelSender};
use crate::sys::{self, bpf};
use crate::{Device, Sender, Source};

/// Passes what the interface receives, and not what this host or this switch sends by it.
/// `PACKET_IGNORE_OUTGOING` does the same sooner, but does not cover a fan-out group.
const INCOMING_ONLY: [libc::sock_filter; 4] = [
    bpf(BPF_LD | BPF_ABS, 0, 0, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
    bpf(BPF_JMP | BPF_JEQ, 0, 1, libc::PACKET_OUTGOING as u32),
    bpf(BPF_RET, 0, 0, 0),
    bpf(BPF_RET, 0, 0, u32::MAX),
];

/// An interface of the host, with a packet socket for each worker.
pub struct System {
    sockets: Vec<Arc<Channel>>,
}

impl System {
    /// Opens the interface with this index, in promiscuous mode.
    pub fn open(index: u32, workers: usize) -> io::Result<System> {
        let mut sockets: Vec<Arc<Channel>> = Vec::new();
        for _ in 0..workers {
            let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
            sys::set_option(&socket, SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
            sys::set_option(&socket, SOL_PACKET, libc::PACKET_AUXDATA, 1)?;
            // Linux before 4.20 lacks this option, and the filter alone does its work.
            let _ = sys::set_option(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1);
            sys::enlarge_buffers(&socket)?;
            // Until it is in the group, a socket would get a second copy of every frame.
            sys::attach(&socket, libc::SO_ATTACH_FILTER, &[bpf(BPF_RET, 0, 0, 0)])?;
            sys::bind_promiscuous(&socket, index)?;
            if workers > 1 {
                join_group(&socket, sockets.first())?;
            }
            sockets.push(Arc::new(Channel::new(socket.into(), Medium::Packet)));
        }
        for socket in &sockets {
            sys::attach(socket, libc::SO_ATTACH_FILTER, &INCOMING_ONLY)?;
        }
        Ok(System { sockets })
    }
}

/// Shares an interface's frames, by flow, with the group of `first`, or starts a group.
fn join_group(socket: &Socket, first: Option<&Arc<Channel>>) -> io::Result<()> {
    let group = match first {
        Some(first) => sys::option::<1>(first, SOL_PACKET, libc::PACKET_FANOUT)?[0] & 0xffff,
        None => libc::PACKET_FANOUT_FLAG_UNIQUEID << 16,
    };
    let request = group | libc::PACKET_FANOUT_HASH << 16;
    sys::set_option(socket, SOL_PACKET, libc::PACKET_FANOUT, request as i32)
}

impl Device for System {
    fn queues(&self) -> usize {
        self.sockets.len()
    }

    fn source(&self, queue: usize) -> Source {
        Source::Kernel(self.sockets[queue].clone())
    }

    fn sender(&self, worker: usize) -> Box<dyn Sender> {
        Box::new(KernelSender { channel: self.sockets[worker].clone(), joins_datagrams: false })
    }

    /// The kernel finishes whatever the interface cannot take.
    fn egress(&self) -> Egress {
        KERNEL_EGRESS
    }

    fn take_overflows(&self) -> u64 {
        let read = |socket| sys::option(socket, SOL_PACKET, libc::PACKET_STATISTICS).ok();
        self.sockets.iter().filter_map(read).map(|[_seen, lost]| u64::from(lost)).sum()
    }
}
