//! The set-up calls that no dependency wraps.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_short, c_uint, c_ulong};
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

pub fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// A classic BPF instruction.
pub const fn bpf(code: u32, if_true: u8, if_false: u8, k: u32) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt: if_true, jf: if_false, k }
}

pub fn eventfd() -> io::Result<OwnedFd> {
    // SAFETY: The call takes no pointers.
    let fd = check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
    // SAFETY: The descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Sets a socket option to a structure of the kernel's.
pub fn set<T>(socket: impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (fd, value) = (socket.as_fd().as_raw_fd(), std::ptr::from_ref(value).cast());
    // SAFETY: The kernel reads no more than the given size from the reference.
    check(unsafe { libc::setsockopt(fd, level, name, value, size_of::<T>() as u32) }).map(drop)
}

pub fn set_option(socket: impl AsFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    set(socket, level, name, &value)
}

/// Reads a socket option that consists of `N` 32-bit numbers.
pub fn option<const N: usize>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
) -> io::Result<[u32; N]> {
    let (fd, mut value, mut len) = (socket.as_fd().as_raw_fd(), [0u32; N], 4 * N as u32);
    // SAFETY: The kernel writes no more than `len` bytes, and any bytes make valid numbers.
    check(unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &mut len) })?;
    Ok(value)
}

/// Reads a socket option that consists of `N` 64-bit numbers.
pub fn wide_option<const N: usize>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
) -> io::Result<[u64; N]> {
    let (fd, mut value, mut len) = (socket.as_fd().as_raw_fd(), [0u64; N], 8 * N as u32);
    // SAFETY: The kernel writes no more than `len` bytes, and any bytes make valid numbers.
    check(unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &mut len) })?;
    Ok(value)
}

/// Gives a socket a classic BPF program, through the option `name`.
pub fn attach(socket: impl AsFd, name: c_int, program: &[libc::sock_filter]) -> io::Result<()> {
    let (len, filter) = (program.len() as u16, program.as_ptr().cast_mut());
    set(socket, libc::SOL_SOCKET, name, &libc::sock_fprog { len, filter })
}

/// Makes a socket's buffers large enough for a burst of super-frames: past the system's limit if
/// the process may, else up to it.
pub fn enlarge_buffers(socket: impl AsFd) -> io::Result<()> {
    const BYTES: c_int = 8 << 20;
    let set = |name| set_option(&socket, libc::SOL_SOCKET, name, BYTES);
    set(libc::SO_RCVBUFFORCE).or_else(|_| set(libc::SO_RCVBUF))?;
    set(libc::SO_SNDBUFFORCE).or_else(|_| set(libc::SO_SNDBUF))
}

/// Binds a socket to a `sockaddr` of its family.
pub fn bind<T>(socket: impl AsFd, address: &T) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of::<T>() as u32);
    // SAFETY: The kernel reads no more than `len` bytes from the address.
    check(unsafe { libc::bind(fd, std::ptr::from_ref(address).cast(), len) }).map(drop)
}

/// Binds a packet socket to every protocol of one interface, in promiscuous mode.
pub fn bind_promiscuous(socket: impl AsFd, index: u32) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    bind(&socket, &address)?;
    hold_promiscuous(socket, index)
}

/// Keeps an interface in promiscuous mode for as long as a packet socket is open.
pub fn hold_promiscuous(socket: impl AsFd, index: u32) -> io::Result<()> {
    let membership = libc::packet_mreq {
        mr_ifindex: index as c_int,
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set(socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &membership)
}

/// The ethtool commands whose answers are known to fit [`ethtool`]'s buffer.
#[derive(Clone, Copy)]
pub enum Ethtool {
    /// Takes no arguments. It gives the set's number, a count, and 32 bytes for each name.
    FeatureNames = 0x1b,
    Features = 0x3a,
    SetFeatures = 0x3b,
    Channels = 0x3c,
    SetChannels = 0x3d,
}

/// Gives the interface with this index a command, and returns the words that follow the command's
/// number in the answer. Any socket of its network namespace will do.
pub fn ethtool(
    socket: impl AsFd,
    index: u32,
    command: Ethtool,
    arguments: &[u32],
) -> io::Result<Vec<u32>> {
    const FEATURE_SET: u32 = 4;
    // The longest answer is the features' names. Linux has 64, and this is room for 2,000.
    let mut words = vec![0; 1 << 14];
    let arguments =
        if matches!(command, Ethtool::FeatureNames) { &[FEATURE_SET] } else { arguments };
    words[0] = command as u32;
    words[1..=arguments.len()].copy_from_slice(arguments);
    let fd = socket.as_fd().as_raw_fd();
    // SAFETY: All zeros is a valid `ifreq`.
    let mut interface: libc::ifreq = unsafe { std::mem::zeroed() };
    interface.ifr_ifru.ifru_ifindex = index as c_int;
    // SAFETY: The request takes an `ifreq`, and writes the interface's name there.
    check(unsafe { libc::ioctl(fd, libc::SIOCGIFNAME as _, &raw mut interface) })?;
    interface.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: The `ifreq` points at `words`, which holds the answer to any of these commands.
    check(unsafe { libc::ioctl(fd, libc::SIOCETHTOOL as _, &raw mut interface) })?;
    words.remove(0);
    Ok(words)
}

/// The requests of a TAP descriptor.
pub enum TapRequest<'a> {
    /// Attach to the named device with these flags, and make it if there is none.
    Attach(&'a str, c_int),
    /// Take no share of the frames that the device sends.
    StopReceiving,
    /// Fail if the device is gone.
    Inquire,
    /// Say which offloads the reader takes.
    Offloads(c_uint),
    /// Say whether the device outlives its descriptors.
    Persist(bool),
    /// Say how long the virtio-net header is.
    HeaderLen(c_int),
}

pub fn tap(tap: impl AsFd, request: TapRequest<'_>) -> io::Result<()> {
    // SAFETY: All zeros is a valid `ifreq`.
    let mut interface: libc::ifreq = unsafe { std::mem::zeroed() };
    let mut describe = |name: &str, flags: c_int| {
        let room = &mut interface.ifr_name[..libc::IFNAMSIZ - 1];
        room.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as _);
        interface.ifr_ifru.ifru_flags = flags as c_short;
        &raw mut interface as c_ulong
    };
    let (code, argument) = match &request {
        TapRequest::Attach(name, flags) => (libc::TUNSETIFF, describe(name, *flags)),
        TapRequest::StopReceiving => (libc::TUNSETQUEUE, describe("", libc::IFF_DETACH_QUEUE)),
        TapRequest::Inquire => (libc::TUNGETIFF, describe("", 0)),
        TapRequest::Offloads(flags) => (libc::TUNSETOFFLOAD, c_ulong::from(*flags)),
        TapRequest::Persist(persist) => (libc::TUNSETPERSIST, c_ulong::from(*persist)),
        TapRequest::HeaderLen(len) => (libc::TUNSETVNETHDRSZ, std::ptr::from_ref(len) as c_ulong),
    };
    // SAFETY: Each request is paired above with the number or the live structure that it takes.
    check(unsafe { libc::ioctl(tap.as_fd().as_raw_fd(), code, argument) }).map(drop)
}
