//! The commands of `bpf(2)` that a port needs.
//!
//! Each command takes its own member of `union bpf_attr`. The kernel reads the fields that a
//! shorter structure lacks as zeros, so only the leading ones are spelled out, with no padding.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use crate::netlink::Hook;
use crate::sys::check;

const MAP_CREATE: c_int = 0;
const MAP_LOOKUP_ELEM: c_int = 1;
const MAP_UPDATE_ELEM: c_int = 2;
const PROG_LOAD: c_int = 5;
const PROG_GET_FD_BY_ID: c_int = 13;
const OBJ_GET_INFO_BY_FD: c_int = 15;
const LINK_CREATE: c_int = 28;

const MAP_TYPE_ARRAY: u32 = 2;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const F_XDP_HAS_FRAGS: u32 = 1 << 5;

const NAME_LEN: usize = 16;
/// Where the name is in `struct bpf_prog_info`.
const INFO_NAME_AT: usize = 64;

/// An eBPF instruction.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

impl Instruction {
    pub const fn new(code: u8, to: u8, from: u8, offset: i16, immediate: i32) -> Instruction {
        let registers =
            if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
        Instruction { code, registers, offset, immediate }
    }
}

#[repr(C)]
struct Element {
    map: u32,
    unused: u32,
    key: u64,
    value: u64,
}

/// # Safety
/// Each address in `attributes` must be that of as much live memory as `command` uses there.
unsafe fn call<T>(command: c_int, attributes: &mut T) -> io::Result<c_int> {
    let attributes = std::ptr::from_mut(attributes);
    // SAFETY: The kernel keeps within the given size, and the caller answers for the addresses.
    check(unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) } as c_int)
}

/// # Safety
/// As for [`call`], and `command` must be one that returns a new descriptor.
unsafe fn open<T>(command: c_int, attributes: &mut T) -> io::Result<OwnedFd> {
    // SAFETY: The caller answers for the addresses, and nothing else owns a new descriptor.
    unsafe { call(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// An array with 32-bit keys and values of type `V`.
fn array<V>(kind: u32, len: u32) -> io::Result<OwnedFd> {
    // SAFETY: The attributes hold no address, and the command opens a map.
    unsafe { open(MAP_CREATE, &mut [kind, 4, size_of::<V>() as u32, len]) }
}

/// A map from a queue's number to its socket.
pub struct SocketMap(OwnedFd);

impl SocketMap {
    pub fn new(queues: usize) -> io::Result<SocketMap> {
        array::<c_int>(MAP_TYPE_XSKMAP, queues as u32).map(SocketMap)
    }

    pub fn descriptor(&self) -> c_int {
        self.0.as_raw_fd()
    }

    /// The entry goes when the socket is closed.
    pub fn insert(&self, queue: u32, socket: &OwnedFd) -> io::Result<()> {
        let socket = socket.as_raw_fd();
        let (key, value) = (&raw const queue as u64, &raw const socket as u64);
        let mut element = Element { map: self.descriptor() as u32, unused: 0, key, value };
        // SAFETY: The key and the value are live, and have the sizes that the map was made with.
        unsafe { call(MAP_UPDATE_ELEM, &mut element) }.map(drop)
    }
}

/// A map of one 64-bit number, for a program to add to.
pub struct Counter(OwnedFd);

impl Counter {
    pub fn new() -> io::Result<Counter> {
        array::<u64>(MAP_TYPE_ARRAY, 1).map(Counter)
    }

    pub fn descriptor(&self) -> c_int {
        self.0.as_raw_fd()
    }

    pub fn read(&self) -> io::Result<u64> {
        let (first, mut count) = (0u32, 0u64);
        let (key, value) = (&raw const first as u64, &raw mut count as u64);
        let mut element = Element { map: self.descriptor() as u32, unused: 0, key, value };
        // SAFETY: The key and the value are live, and have the sizes that the map was made with.
        unsafe { call(MAP_LOOKUP_ELEM, &mut element) }?;
        Ok(count)
    }
}

/// Loads an XDP program. `takes_chains` says that it can be given frames of several buffers.
pub fn load(name: &str, code: &[Instruction], takes_chains: bool) -> io::Result<OwnedFd> {
    #[derive(Default)]
    #[repr(C)]
    struct Load {
        kind: u32,
        len: u32,
        code: u64,
        licence: u64,
        log_and_version: [u32; 5],
        flags: u32,
        name: [u8; NAME_LEN],
    }
    let mut load = Load {
        kind: PROG_TYPE_XDP,
        len: code.len() as u32,
        code: code.as_ptr() as u64,
        licence: c"MIT OR Apache-2.0".as_ptr() as u64,
        flags: if takes_chains { F_XDP_HAS_FRAGS } else { 0 },
        ..Load::default()
    };
    load.name[..NAME_LEN - 1].iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from);
    // SAFETY: `code` has `len` instructions, the licence is a C string, there is no log, and the
    // command opens a program.
    unsafe { open(PROG_LOAD, &mut load) }
}

/// Puts a program on an interface, until the descriptor returned is closed.
pub fn link(program: &OwnedFd, index: u32, hook: Hook) -> io::Result<OwnedFd> {
    let mut attributes = [program.as_raw_fd() as u32, index, ATTACH_TYPE_XDP, hook as u32];
    // SAFETY: The attributes hold no address, and the command opens a link.
    unsafe { open(LINK_CREATE, &mut attributes) }
}

/// The loaded program with this ID, and its name. It takes `CAP_SYS_ADMIN`.
pub fn find(id: u32) -> io::Result<(OwnedFd, String)> {
    #[repr(C)]
    struct Inquiry {
        program: u32,
        len: u32,
        info: u64,
    }
    // SAFETY: The attributes hold no address, and the command opens a program.
    let program = unsafe { open(PROG_GET_FD_BY_ID, &mut [id]) }?;
    let mut info = [0u8; INFO_NAME_AT + NAME_LEN];
    let (fd, len) = (program.as_raw_fd() as u32, info.len() as u32);
    let mut inquiry = Inquiry { program: fd, len, info: info.as_mut_ptr() as u64 };
    // SAFETY: `info` has `len` bytes. They are zeros, which asks for none of its further buffers.
    unsafe { call(OBJ_GET_INFO_BY_FD, &mut inquiry) }?;
    let name = String::from_utf8_lossy(&info[INFO_NAME_AT..]).trim_end_matches('\0').to_owned();
    Ok((program, name))
}
