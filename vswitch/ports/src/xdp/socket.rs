//! One queue's socket, with its buffers and its four rings.

use std::ffi::c_int;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use libc::{SOL_SOCKET, SOL_XDP};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use socket2::{Domain, Type};
use vswitch_packet::BATCH;

use super::error::{XdpError, during};
use super::memory::{Consumer, Entry, Mapping, Offsets, Producer, Ring};
use super::receive::Inbox;
use super::send::Outbox;
use crate::sys;

/// The size of a buffer.
pub const BUFFER: usize = 2048;
/// The bytes of a received frame that one buffer holds, after the kernel's headroom.
pub const RECEIVE_ROOM: usize = BUFFER - 256;

/// How many buffers each direction has. Its rings are as long, so none can overflow.
const RECEIVE_BUFFERS: u32 = 4096;
const SEND_BUFFERS: u32 = 1024;

/// Any time above zero turns busy polling on. A call that does not wait polls just once.
const BUSY_POLL_MICROS: c_int = 20;

/// How a socket is tied to its queue.
#[derive(Clone, Copy)]
pub struct Binding {
    pub zero_copy: bool,
    /// A frame may be a chain of buffers.
    pub chains: bool,
}

pub struct Socket {
    pub fd: Arc<OwnedFd>,
    pub busy_poll: bool,
    /// Only the queue's reader takes this lock, so it never waits.
    pub inbox: Mutex<Inbox>,
    /// Workers contend for this lock only if they outnumber the queues.
    pub outbox: Mutex<Outbox>,
    /// Frames that the driver was given and dropped.
    pub refused: AtomicU64,
}

/// Maps the ring that is described by these four numbers of `XDP_MMAP_OFFSETS`.
fn map<T: Entry>(fd: &OwnedFd, place: u64, layout: [u64; 4], len: u32) -> io::Result<Ring<T>> {
    let [produced, consumed, entries, flags] = layout;
    let mapping = Mapping::of(fd, place, entries as usize + len as usize * size_of::<T>())?;
    Ring::new(Arc::new(mapping), Offsets { produced, consumed, entries, flags }, len)
}

/// The buffers for receiving come first, and those for sending after them.
fn register_buffers(fd: &OwnedFd) -> Result<Arc<Mapping>, XdpError> {
    #[repr(C)]
    struct Registration {
        address: u64,
        len: u64,
        buffer: u32,
        headroom: u32,
    }
    let len = (RECEIVE_BUFFERS + SEND_BUFFERS) as usize * BUFFER;
    let buffers = Mapping::anonymous(len).map_err(during("allocate buffers"))?;
    let (address, len) = (buffers.address(), len as u64);
    let registration = Registration { address, len, buffer: BUFFER as u32, headroom: 0 };
    match sys::set(fd, SOL_XDP, libc::XDP_UMEM_REG, &registration) {
        Ok(()) => Ok(Arc::new(buffers)),
        Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Err(XdpError::LockedMemory),
        Err(error) => Err(during("register buffers")(error)),
    }
}

fn make_rings(fd: &OwnedFd, buffers: Arc<Mapping>) -> io::Result<(Inbox, Outbox)> {
    for (ring, len) in [
        (libc::XDP_RX_RING, RECEIVE_BUFFERS),
        (libc::XDP_UMEM_FILL_RING, RECEIVE_BUFFERS),
        (libc::XDP_TX_RING, SEND_BUFFERS),
        (libc::XDP_UMEM_COMPLETION_RING, SEND_BUFFERS),
    ] {
        sys::set_option(fd, SOL_XDP, ring, len as c_int)?;
    }
    let layouts = sys::wide_option::<16>(fd, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
    let [rx, tx, fill, done] = std::array::from_fn(|ring| layouts.as_chunks().0[ring]);
    let rx = map(fd, libc::XDP_PGOFF_RX_RING as u64, rx, RECEIVE_BUFFERS)?;
    let fill = map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, fill, RECEIVE_BUFFERS)?;
    let tx = map(fd, libc::XDP_PGOFF_TX_RING as u64, tx, SEND_BUFFERS)?;
    let done = map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, done, SEND_BUFFERS)?;
    let all = RECEIVE_BUFFERS + SEND_BUFFERS;
    Ok((
        Inbox::new(buffers.clone(), 0..RECEIVE_BUFFERS, Consumer::new(rx), Producer::new(fill)),
        Outbox::new(buffers, RECEIVE_BUFFERS..all, Producer::new(tx), Consumer::new(done)),
    ))
}

fn prefer_busy_polling(fd: &OwnedFd) -> io::Result<()> {
    sys::set_option(fd, SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1)?;
    sys::set_option(fd, SOL_SOCKET, libc::SO_BUSY_POLL, BUSY_POLL_MICROS)?;
    sys::set_option(fd, SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, BATCH as c_int)
}

impl Socket {
    /// A socket that is ready to be bound.
    pub fn new(busy_poll: bool) -> Result<Socket, XdpError> {
        let socket = socket2::Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None);
        let fd = OwnedFd::from(socket.map_err(during("open an AF_XDP socket"))?);
        let buffers = register_buffers(&fd)?;
        let (inbox, outbox) =
            make_rings(&fd, buffers).map_err(during("set up a socket's rings"))?;
        // Where frames are copied, those in the driver's hands count against the socket.
        sys::enlarge_buffers(&fd).map_err(during("enlarge a socket's buffers"))?;
        if busy_poll {
            prefer_busy_polling(&fd).map_err(during("turn on busy polling"))?;
        }
        let (inbox, outbox) = (Mutex::new(inbox), Mutex::new(outbox));
        Ok(Socket { fd: Arc::new(fd), busy_poll, inbox, outbox, refused: AtomicU64::new(0) })
    }

    /// Ties it to a queue. After `EBUSY` it can be tried again.
    pub fn bind(&self, index: u32, queue: usize, binding: Binding) -> io::Result<()> {
        let mode = if binding.zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY };
        let chains = if binding.chains { libc::XDP_USE_SG } else { 0 };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: mode | chains | libc::XDP_USE_NEED_WAKEUP,
            sxdp_ifindex: index,
            sxdp_queue_id: queue as u32,
            sxdp_shared_umem_fd: 0,
        };
        sys::bind(&self.fd, &address)
    }

    /// The kernel unties a socket for good when its interface leaves the network namespace.
    pub fn is_bound(&self) -> bool {
        let errno = self.receive_nothing().err().map(Errno::raw_os_error);
        errno != Some(libc::ENXIO)
    }

    /// Has the driver look for frames, and does not wait.
    pub fn receive_nothing(&self) -> Result<(), Errno> {
        recv(&self.fd, &mut [0u8; 0], RecvFlags::DONTWAIT).map(drop)
    }

    /// Whether the driver has told the kernel what to poll for this queue.
    pub fn can_be_polled(&self) -> bool {
        sys::option(&self.fd, SOL_SOCKET, libc::SO_INCOMING_NAPI_ID).is_ok_and(|[id]| id != 0)
    }

    /// How many frames have found no buffer, or no place in the ring.
    pub fn lost(&self) -> u64 {
        let statistics = sys::wide_option(&self.fd, SOL_XDP, libc::XDP_STATISTICS);
        statistics.map_or(0, |[dropped, _, _, ring_full, _, _]| dropped + ring_full)
    }

    /// How many parts of frames the kernel has found unfit to send.
    pub fn rejected(&self) -> u64 {
        let statistics = sys::wide_option(&self.fd, SOL_XDP, libc::XDP_STATISTICS);
        statistics.map_or(0, |[_, _, invalid, _, _, _]| invalid)
    }
}
