//! The shortest frames through a tunnel, from a UDP socket to a UDP socket.
//!
//! The sender hands its kernel many datagrams at once, to leave the processor to the tunnel. The
//! kernel cuts them apart before the tunnel's device, so every subject reads single frames. Only so
//! many are under way as the subjects' queues hold, so that no work goes into frames that get lost.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};

use super::{Scenario, tunnel};
use crate::metric::Metric;
use crate::metric::Target::TimesBestPeer;
use crate::subjects::{Node, Program, Subject};
use crate::trial::{Procedure, Sample};

const DELIVERED: Metric =
    Metric::gain("delivered", "delivered", "kpps").guarded().aiming(TimesBestPeer(5.0));
const LOST: Metric = Metric::cost("lost", "lost", "%");

/// The scenario.
pub const SCENARIO: Scenario = Scenario {
    name: "tunnel-frames",
    about: "64-byte frames through the tunnel, between UDP sockets",
    seconds: Some(2),
    tools: &[
        Program { name: "ethtool", package: "ethtool" },
        Program { name: "ping", package: "iputils-ping" },
    ],
    metrics: &[DELIVERED, LOST],
    procedure,
};

/// What a frame of 64 bytes holds after its check sequence and its three headers.
const PAYLOAD: usize = 18;
/// The most datagrams that every kernel takes in one send.
const BURST: usize = 64;
/// The datagrams that may be under way. A socket's default buffer holds this many.
const WINDOW: u64 = 256;
/// After such a silence, all that are under way are taken for lost.
const SILENCE: Duration = Duration::from_millis(20);
const WARM_UP: Duration = Duration::from_millis(300);

fn procedure(subject: &Subject) -> Option<Procedure> {
    let join = subject.tunnel?;
    Some(Box::new(move |trial| {
        let nodes = tunnel::cabled_nodes(trial)?;
        join(trial, &nodes)?;
        let [sender, receiver] = connect(&nodes)?;
        pump(&sender, &receiver, WARM_UP)?;
        let [sent, received] = pump(&sender, &receiver, trial.length)?;
        ensure!(received > 0.0, "no datagram arrived");
        Ok(Sample::default()
            .with(DELIVERED, received / trial.length.as_secs_f64() / 1e3)
            .with(LOST, (100.0 - 100.0 * received / sent).max(0.0)))
    }))
}

fn connect([a, b]: &[Node; 2]) -> Result<[UdpSocket; 2]> {
    a.host.reach(b.overlay)?;
    a.host.sh(&format!(
        "device=$(ip -o route get {} | sed 's/.* dev \\([^ ]*\\).*/\\1/')
         ethtool -K $device tx-udp-segmentation off",
        b.overlay
    ))?;
    let bind = |node: &Node| -> Result<_> {
        node.host.enter(|| UdpSocket::bind((node.overlay, 0)))?.context("cannot bind a socket")
    };
    let (sender, receiver) = (bind(a)?, bind(b)?);
    sender.connect(receiver.local_addr()?)?;
    setsockopt(&sender, sockopt::UdpGsoSegment, &(PAYLOAD as i32))?;
    setsockopt(&receiver, sockopt::RcvBuf, &(4 << 20))?;
    receiver.set_read_timeout(Some(SILENCE))?;
    Ok([sender, receiver])
}

/// Keeps the window full for `length`, and returns how many datagrams were sent and received.
fn pump(sender: &UdpSocket, receiver: &UdpSocket, length: Duration) -> Result<[f64; 2]> {
    let (mut sent, mut received, mut written_off) = (0, 0, 0);
    let mut headers = MultiHeaders::<()>::preallocate(WINDOW as usize, None);
    let mut buffers = [[0; PAYLOAD + 1]; WINDOW as usize];
    let start = Instant::now();
    loop {
        let is_over = start.elapsed() >= length;
        while !is_over && sent + BURST as u64 <= received + written_off + WINDOW {
            sender.send(&[0; PAYLOAD * BURST]).context("cannot send")?;
            sent += BURST as u64;
        }
        if is_over && sent <= received + written_off {
            return Ok([sent as f64, received as f64]);
        }
        let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let (socket, flags) = (receiver.as_raw_fd(), MsgFlags::MSG_WAITFORONE);
        match recvmmsg(socket, &mut headers, &mut slices, flags, None) {
            Ok(arrived) => received += arrived.filter(|it| it.bytes == PAYLOAD).count() as u64,
            Err(Errno::EAGAIN) => written_off = sent.saturating_sub(received),
            Err(errno) => return Err(errno).context("cannot receive"),
        }
    }
}
