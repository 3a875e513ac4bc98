//! The XDP program, which hands each frame to the socket of the queue that it came in on.
//!
//! It is held on the interface by a link, which the kernel undoes when the process ends in any way.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use super::bpf::{self, Counter, Instruction, SocketMap};
use super::error::{XdpError, during};
use crate::MAX_QUEUES;
use crate::netlink::{Hook, Netlink};

/// What `ip link` and `bpftool` call the program.
const NAME: &str = "vswitch_afxdp";

const LOAD_WORD: u8 = 0x61;
/// Takes up two instructions, of which the second is zeros here.
const LOAD_WIDE: u8 = 0x18;
const MOVE: u8 = 0xb7;
const JUMP_UNLESS_EQUAL: u8 = 0x55;
const ATOMIC_ADD: u8 = 0xdb;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

/// As the source of a wide load: the number is a map's descriptor, which stands for the map.
const THE_MAP: u8 = 1;
/// Likewise, for the address of the map's one value.
const ITS_VALUE: u8 = 2;
/// Where `rx_queue_index` is in `struct xdp_md`.
const QUEUE_AT: i16 = 16;
const REDIRECT_MAP: i32 = 51;
const XDP_DROP: i32 = 1;

/// A frame whose queue has no socket is counted and dropped. Passing it would give the host's stack
/// traffic that the bridge's rules have not seen.
fn code(sockets: &SocketMap, strays: &Counter) -> [Instruction; 11] {
    let step = Instruction::new;
    [
        // r0 = bpf_redirect_map(sockets, frame.rx_queue_index, XDP_DROP)
        step(LOAD_WORD, 2, 1, QUEUE_AT, 0),
        step(LOAD_WIDE, 1, THE_MAP, 0, sockets.descriptor()),
        step(0, 0, 0, 0, 0),
        step(MOVE, 3, 0, 0, XDP_DROP),
        step(CALL, 0, 0, 0, REDIRECT_MAP),
        // if r0 == XDP_DROP { strays += 1 }
        step(JUMP_UNLESS_EQUAL, 0, 0, 4, XDP_DROP),
        step(LOAD_WIDE, 1, ITS_VALUE, 0, strays.descriptor()),
        step(0, 0, 0, 0, 0),
        step(MOVE, 2, 0, 0, 1),
        step(ATOMIC_ADD, 1, 2, 0, 0),
        step(EXIT, 0, 0, 0, 0),
    ]
}

/// The program, loaded, and its maps.
pub struct Program {
    code: OwnedFd,
    pub sockets: SocketMap,
    strays: Counter,
}

impl Program {
    pub fn load() -> Result<Program, XdpError> {
        let sockets = SocketMap::new(MAX_QUEUES).map_err(during("make a BPF map"))?;
        let strays = Counter::new().map_err(during("make a BPF map"))?;
        let load = |takes_chains| bpf::load(NAME, &code(&sockets, &strays), takes_chains);
        // Linux before 5.18 knows no frames of several buffers.
        let code = load(true).or_else(|_| load(false)).map_err(during("load the XDP program"))?;
        Ok(Program { code, sockets, strays })
    }

    /// Puts it on an interface, until the descriptor returned is closed.
    pub fn attach(&self, index: u32, hook: Hook) -> io::Result<OwnedFd> {
        bpf::link(&self.code, index, hook)
    }

    /// How many frames have come in on queues without a socket.
    pub fn strays(&self) -> u64 {
        self.strays.read().unwrap_or(0)
    }
}

/// Removes a program of ours that no process holds on the interface, and refuses any other.
pub fn make_room(index: u32) -> Result<(), XdpError> {
    let mut netlink = Netlink::open().map_err(during("look for XDP programs"))?;
    for (hook, id) in netlink.xdp_programs(index).map_err(during("look for XDP programs"))? {
        let stale = match bpf::find(id) {
            Ok((program, name)) if name == NAME => program,
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            other => return Err(XdpError::Foreign { id, name: other.ok().map(|(_, name)| name) }),
        };
        netlink.remove_xdp_program(index, hook, stale.as_fd()).map_err(|error| {
            match error.kind() {
                io::ErrorKind::ResourceBusy => XdpError::Taken,
                _ => during("remove a stale XDP program")(error),
            }
        })?;
    }
    Ok(())
}
