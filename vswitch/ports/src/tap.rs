//! TAP devices: `tap` ports and the host interfaces of bridges.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use vswitch_packet::{Egress, vnet};

use crate::io::{Channel, Medium};
use crate::kernel::{KERNEL_EGRESS, KernelSender};
use crate::sys::{self, TapRequest};
use crate::{Device, Sender, Source};

const FLAGS: i32 = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR;
const TCP_OFFLOADS: u32 =
    libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
const UDP_OFFLOADS: u32 = libc::TUN_F_USO4 | libc::TUN_F_USO6;

/// A TAP device with a queue for each worker.
pub struct Tap {
    readers: Vec<Arc<Channel>>,
    writer: Arc<Channel>,
    udp_gso: bool,
}

fn attach(name: &str, flags: i32) -> io::Result<File> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")
        .map_err(|error| io::Error::new(error.kind(), format!("/dev/net/tun: {error}")))?;
    sys::tap(&file, TapRequest::Attach(name, flags))?;
    Ok(file)
}

impl Tap {
    /// Makes the device `name`, or attaches to it if it exists. A new device goes when it is
    /// closed, unless [`Tap::persist`] is called.
    pub fn open(name: &str, workers: usize) -> io::Result<Tap> {
        let channel = |file: File| Arc::new(Channel::new(file.into(), Medium::Tap));
        let another = || attach(name, FLAGS | libc::IFF_MULTI_QUEUE).map(channel);
        let (first, queues) = match another() {
            // Someone else made the device, with a single queue.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                (channel(attach(name, FLAGS)?), 1)
            }
            first => (first?, workers),
        };
        sys::tap(&first, TapRequest::HeaderLen(vnet::LEN as i32))?;
        let udp_gso = sys::tap(&first, TapRequest::Offloads(TCP_OFFLOADS | UDP_OFFLOADS)).is_ok();
        let mut tap = Tap { readers: vec![first.clone()], writer: first, udp_gso };
        if queues > 1 {
            // The kernel moves a flow to the queue by which its replies were last written, which
            // would reorder it. A queue that does not receive is exempt.
            tap.writer = another()?;
            sys::tap(&tap.writer, TapRequest::StopReceiving)?;
            for _ in 1..queues {
                tap.readers.push(another()?);
            }
        }
        Ok(tap)
    }

    /// Says whether the host may hand over super-frames and pending checksums.
    pub fn set_offloads(&self, on: bool) -> io::Result<()> {
        let all = TCP_OFFLOADS | if self.udp_gso { UDP_OFFLOADS } else { 0 };
        sys::tap(&self.writer, TapRequest::Offloads(if on { all } else { 0 }))
    }

    /// Says whether the device, with its addresses and routes, outlives the daemon.
    pub fn persist(&self, persist: bool) -> io::Result<()> {
        sys::tap(&self.writer, TapRequest::Persist(persist))
    }

    /// Whether the device still exists, in this network namespace or another.
    pub fn exists(&self) -> bool {
        sys::tap(&self.writer, TapRequest::Inquire).is_ok()
    }
}

impl Device for Tap {
    fn queues(&self) -> usize {
        self.readers.len()
    }

    fn source(&self, queue: usize) -> Source {
        Source::Kernel(self.readers[queue].clone())
    }

    fn sender(&self, _worker: usize) -> Box<dyn Sender> {
        Box::new(KernelSender { channel: self.writer.clone(), joins_datagrams: self.udp_gso })
    }

    fn egress(&self) -> Egress {
        Egress { udp_gso: self.udp_gso, ..KERNEL_EGRESS }
    }
}
