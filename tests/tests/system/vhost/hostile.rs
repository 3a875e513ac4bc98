//! A guest on `v1` that does wrong, beside two on `v3` and `v4` that must not notice.

use std::os::fd::AsFd;

use vswitch_lab::guest::{Descriptor, Ring, request};

use super::*;

const NEXT: u16 = Descriptor::NEXT;

struct Scene {
    bystanders: [(Scripted, FrontEnd); 2],
    /// The guest on `v2`.
    peer: (Scripted, FrontEnd),
    wires: Wires,
}

impl Scene {
    fn new() -> Result<Self> {
        let wires = Wires::new()?;
        let bystanders = [wires.guest("v3", 0)?, wires.guest("v4", 0)?];
        Ok(Self { bystanders, peer: wires.guest("v2", 0)?, wires })
    }

    /// `v1` goes down for this reason, and the other wire works.
    fn assert_stopped(&mut self, reason: &str) -> Result<()> {
        let mut port = Value::Null;
        let stopped = until(&format!("v1 to stop for {reason:?}"), || {
            port = show(&self.wires.switch, "v1")?;
            let is_named = port["error"].as_str().is_some_and(|error| error.contains(reason));
            Ok((is_named && port["state"] == "down").then_some(()))
        });
        assert!(stopped.is_ok(), "{stopped:?}: {port}");
        self.assert_bystanders_talk()
    }

    fn assert_bystanders_talk(&mut self) -> Result<()> {
        let [(one, _), (other, _)] = &mut self.bystanders;
        assert_carries(one, other, &[10, 1000])
    }

    /// Starts a guest on `v1`, and shows that the port works for it.
    fn suspect(&mut self, features: u64) -> Result<(Scripted, FrontEnd)> {
        let (mut guest, front_end) = self.wires.guest("v1", features)?;
        assert_carries(&mut guest, &mut self.peer.0, &[10])?;
        assert_eq!(show(&self.wires.switch, "v1")?["error"], Value::Null);
        Ok((guest, front_end))
    }
}

/// A descriptor with nothing wrong, which leads to itself if it is made to lead on.
fn sound(ring: &Ring) -> Descriptor {
    Descriptor { address: ring.buffer(9), len: 100, flags: 0, next: ring.head() }
}

type Abuse = fn(&mut Ring) -> Result<()>;

const ABUSES: &[(&str, Abuse)] = &[
    ("outside the shared", |it| it.offer(&[Descriptor { address: 1 << 40, ..sound(it) }])),
    ("outside the shared", |it| it.offer(&[Descriptor { address: u64::MAX - 9, ..sound(it) }])),
    ("outside the shared", |it| it.offer(&[Descriptor { len: u32::MAX, ..sound(it) }])),
    ("writable where", |it| it.offer(&[Descriptor { flags: Descriptor::WRITE, ..sound(it) }])),
    ("loops", |it| it.offer(&[Descriptor { flags: NEXT, ..sound(it) }; Ring::SIZE])),
    ("indirect table", |it| it.offer(&[it.table(&[it.table(&[sound(it)])?])?])),
    ("indirect table", |it| it.offer(&[Descriptor { len: 17, ..it.table(&[sound(it)])? }])),
    ("indirect table", |it| it.offer(&[it.table(&[])?])),
    ("outside the shared", |it| it.offer(&[Descriptor { address: !7, ..it.table(&[sound(it)])? }])),
];

const SPLIT_ABUSES: &[(&str, Abuse)] = &[
    ("more than the ring holds", |it| it.announce(0, Ring::SIZE + 1)),
    ("descriptor 128 is past", |it| it.announce(128, 1)),
    ("descriptor 999 is past", |it| {
        it.offer(&[Descriptor { flags: NEXT, next: 999, ..sound(it) }])
    }),
    ("loops", |it| it.offer(&[it.table(&[Descriptor { flags: NEXT, next: 0, ..sound(it) }])?])),
];

#[test]
fn a_bad_descriptor_stops_its_port_alone_and_the_next_guest_is_served() -> Result<()> {
    let mut scene = Scene::new()?;
    for (layout, abuses) in [(0, ABUSES), (0, SPLIT_ABUSES), (feature::PACKED, ABUSES)] {
        for (reason, abuse) in abuses {
            let (mut guest, _front_end) = scene.suspect(layout | feature::INDIRECT)?;
            abuse(&mut guest.rings[1])?;
            scene.assert_stopped(reason)?;
        }
    }
    assert_says!(scene.wires.switch.cli("port show br0 v1")?, "transmit queue 0", "outside the");
    Ok(())
}

#[test]
fn a_bad_receive_buffer_stops_the_port_that_offers_it_and_not_the_sender() -> Result<()> {
    let mut scene = Scene::new()?;
    for layout in LAYOUTS {
        for (reason, flags, len) in [("writable", 0, 2000), ("no room", Descriptor::WRITE, 4)] {
            let (mut guest, _front_end) = scene.suspect(layout | feature::MERGEABLE)?;
            let ring = &mut guest.rings[0];
            ring.offer(&[Descriptor { flags, len, ..sound(ring) }])?;
            scene.peer.0.send(&numbered(0, 10))?;
            scene.assert_stopped(reason)?;
            assert_eq!(show(&scene.wires.switch, "v2")?["state"], "up");
        }
    }
    Ok(())
}

#[test]
fn a_stopped_port_tells_its_front_end_and_works_again_after_a_reset() -> Result<()> {
    let mut scene = Scene::new()?;
    let (mut guest, front_end) = scene.suspect(0)?;
    let error = rustix::event::eventfd(0, rustix::event::EventfdFlags::NONBLOCK).unwrap();
    front_end.send(request::SET_VRING_ERR, &[1], &[error.as_fd()])?;
    front_end.ask(request::GET_FEATURES, &[])?;
    guest.rings[1].announce(500, 1)?;
    scene.assert_stopped("descriptor 500")?;
    assert_eq!(rustix::io::read(&error, &mut [0; 8]), Ok(8));

    for ring in [0, 1] {
        front_end.ask(request::GET_VRING_BASE, &[ring])?;
    }
    let mut guest = Scripted::new(0, 1)?;
    guest.attach(&front_end)?;
    assert_carries(&mut guest, &mut scene.peer.0, &[10])
}

#[test]
fn withdrawn_memory_stops_its_port_alone() -> Result<()> {
    let mut scene = Scene::new()?;
    for layout in LAYOUTS {
        // The rings themselves, which are touched when a frame is sent to them at the latest.
        let (guest, _front_end) = scene.suspect(layout)?;
        guest.memory.set_len(0).unwrap();
        scene.peer.0.send(&numbered(0, 10))?;
        scene.assert_stopped("withdrawn")?;
    }
    for layout in LAYOUTS {
        // Only a buffer, so that the fault comes in the middle of a copy.
        let (mut guest, _front_end) = scene.suspect(layout)?;
        let ring = &mut guest.rings[1];
        guest.memory.set_len(ring.buffer(10)).unwrap();
        ring.offer(&[Descriptor { len: 9000, ..sound(ring) }])?;
        scene.assert_stopped("withdrawn")?;
    }
    scene.suspect(0).map(drop)
}

#[test]
fn frames_that_make_no_sense_are_counted_and_the_port_goes_on() -> Result<()> {
    let mut scene = Scene::new()?;
    let (mut guest, _front_end) = scene.wires.guest("v1", feature::CSUM)?;
    let checksum_past_the_end = [1, 0, 0, 0, 0, 0, 0xff, 0xff, 6, 0];
    guest.send_by(0, checksum_past_the_end, &numbered(0, 10))?;
    guest.rings[1].lend(&[0; 5], 0)?;
    guest.rings[1].lend(&vec![0; 70_000], 0)?;
    for reason in ["bad_offload", "truncated_ethernet", "too_big"] {
        scene.wires.until_dropped(reason, 1)?;
    }
    assert_carries(&mut guest, &mut scene.peer.0, &[10])?;
    assert_eq!(show(&scene.wires.switch, "v1")?["rx_dropped"], 3);
    Ok(())
}

#[test]
fn full_blocking_eventfds_hold_up_no_worker() -> Result<()> {
    let mut scene = Scene::new()?;
    let mut guest = Scripted::new(0, 1)?;
    guest.refill()?;
    for notifier in guest.rings.iter().flat_map(|ring| [&ring.call, &ring.kick]) {
        rustix::io::write(notifier, &1u64.to_ne_bytes()).unwrap();
        rustix::io::read(notifier, &mut [0; 8]).unwrap();
        rustix::io::write(notifier, &(u64::MAX - 1).to_ne_bytes()).unwrap();
    }
    let _front_end = scene.wires.attach("v1", &guest)?;
    for seed in 0..100 {
        scene.peer.0.send(&numbered(seed, 10))?;
        assert_eq!(guest.receive()?.1.bytes, numbered(seed, 10));
    }
    scene.assert_bystanders_talk()
}

type Breach = fn(&FrontEnd, &Scripted) -> Result<()>;

fn header(words: [u32; 3]) -> Vec<u8> {
    words.map(u32::to_le_bytes).concat()
}

const BREACHES: &[(&str, Breach)] = &[
    ("no request of version 1", |it, _| it.send_bytes(b"GET / HTTP/1.1\r\n", &[])),
    ("request 77, which was not offered", |it, _| it.send(77, &[], &[])),
    ("body of 4294967295 bytes", |it, _| it.send_bytes(&header([5, 1, u32::MAX]), &[])),
    ("with 0 file descriptors", |it, _| it.send(request::SET_VRING_KICK, &[1], &[])),
    ("more file descriptors", |it, guest| it.send(1, &[], &[guest.memory.as_fd(); 100])),
    ("features 0x4000000,", |it, _| it.send(request::SET_FEATURES, &[1 << 26], &[])),
    ("the port has only 16", |it, _| it.set(request::SET_VRING_NUM, 32, 128)),
    ("the size 0", |it, _| it.set(request::SET_VRING_NUM, 0, 0)),
    ("an MTU of 5", |it, _| it.send(request::NET_SET_MTU, &[5], &[])),
    ("not within a regular file", |it, guest| {
        it.send(request::SET_MEM_TABLE, &[1, 0, 1 << 30, 0, 0], &[guest.memory.as_fd()])
    }),
    ("not within a regular file", |it, guest| {
        it.send(request::SET_MEM_TABLE, &[1, u64::MAX, 4096, 0, 0], &[guest.memory.as_fd()])
    }),
    ("no eventfd", |it, _| {
        it.send(request::SET_VRING_CALL, &[0], &[std::io::pipe().unwrap().1.as_fd()])
    }),
    ("no eventfd", |it, guest| it.send(request::SET_VRING_KICK, &[1], &[guest.memory.as_fd()])),
    ("before it gave its size", |it, guest| {
        it.set(request::SET_VRING_ENABLE, 2, 1)?;
        it.send(request::SET_VRING_KICK, &[2], &[guest.rings[0].kick.as_fd()])
    }),
    ("does not read its replies", |it, _| {
        // The port hangs up before all are sent.
        let flood = (0..100_000).try_for_each(|_| it.send(request::GET_FEATURES, &[], &[]));
        assert!(flood.is_err());
        Ok(())
    }),
];

#[test]
fn a_bad_message_ends_its_connection_alone_and_leaves_nothing_open() -> Result<()> {
    let mut scene = Scene::new()?;
    let process = format!("/proc/{}", scene.wires.switch.process().pid());
    let held = || {
        let files = std::fs::read_dir(format!("{process}/fd")).unwrap().flatten();
        let targets = files.flat_map(|file| std::fs::read_link(file.path()));
        let maps = std::fs::read_to_string(format!("{process}/maps")).unwrap();
        // Connections to the control socket come and go.
        let files = targets.filter(|it| !it.to_string_lossy().starts_with("socket")).count();
        (files, maps.matches("memfd:guest").count())
    };
    let before = held();
    for (reason, breach) in BREACHES {
        let (guest, front_end) = scene.suspect(0)?;
        breach(&front_end, &guest)?;
        front_end.until_dismissed()?;
        scene.assert_stopped(reason)?;
    }
    until("the guests' files to be closed", || Ok((held() == before).then_some(())))
}

#[test]
fn a_misplaced_ring_is_never_started() -> Result<()> {
    let mut scene = Scene::new()?;
    let (_guest, front_end) = scene.suspect(0)?;
    front_end.send(request::SET_VRING_ADDR, &[1, 8, 8, 8, 0], &[])?;
    scene.assert_stopped("misaligned, or outside")?;
    front_end.leave()?;
    let (_guest, front_end) = scene.suspect(0)?;
    front_end.set(request::SET_VRING_NUM, 0, 100)?;
    scene.assert_stopped("power of two")
}

#[test]
fn half_a_message_holds_up_nothing() -> Result<()> {
    let mut scene = Scene::new()?;
    let (mut guest, front_end) = scene.suspect(0)?;
    front_end.send_bytes(&header([2, 1, 8])[..7], &[])?;
    assert_carries(&mut guest, &mut scene.peer.0, &[10])?;
    scene.wires.switch.cli("port del br0 v1")?;
    front_end.until_dismissed()?;
    scene.assert_bystanders_talk()
}
