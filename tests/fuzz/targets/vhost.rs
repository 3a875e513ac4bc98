//! A guest that writes anything in its rings, and a front end that sends any message.

#![no_main]

use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::Input;
use vswitch_lab::guest::{FrontEnd, Scripted, feature, request};
use vswitch_packet::{BATCH, DropCounts, Frame, MAX_FRAME, Pool};
use vswitch_ports::io::{Doorbell, Engine, Io};
use vswitch_ports::vhost::{Role, Terms, Vhost, VhostSettings};
use vswitch_ports::{Device, Source};

const CHOICES: [u64; 5] =
    [feature::PACKED, feature::INDIRECT, feature::MERGEABLE, feature::CSUM, EVENT_INDEX];
const EVENT_INDEX: u64 = 1 << 29;

fuzz_target!(|bytes: &[u8]| {
    let (input, folder) = (&mut Input(bytes), tempfile::tempdir().unwrap());
    let path = folder.path().join("port");
    let terms = Terms { offloads: true, mtu: None };
    let settings = VhostSettings { path: path.clone(), role: Role::Server, queues: 1, terms };
    let port = Vhost::open(settings, Arc::new(|| ())).unwrap();
    let chosen = input.byte();
    let features = (0..).zip(CHOICES).filter(|(bit, _)| chosen >> bit & 1 == 1).map(|it| it.1);
    let mut guest = Scripted::new(features.sum(), 1).unwrap();
    let front_end = FrontEnd::connect(&path).unwrap();
    guest.attach(&front_end).unwrap();
    guest.refill().unwrap();
    (0..8).for_each(|_| guest.send(&[7; 60]).unwrap());

    let Source::Polled(mut receiver) = port.source(0) else { panic!("the port is not polled") };
    let (mut sender, pool) = (port.sender(0), &mut Pool::default());
    let (mut io, _) = Io::new(Engine::Epoll, &Doorbell::new().unwrap()).unwrap();
    while !input.is_empty() {
        let (step, mut frames) = (input.byte(), Vec::new());
        let ring = &guest.rings[usize::from(step >> 7)];
        match step % 4 {
            0 => {
                let at = ring.addresses()[usize::from(input.byte() % 3)] + u64::from(input.byte());
                guest.memory.write_all_at(input.bytes(), at).unwrap();
            }
            1 => {
                let (number, body) = (input.byte() % 32, input.bytes());
                let header = [number.into(), 1, body.len() as u32].map(u32::to_le_bytes);
                let files = [ring.kick.as_fd(), guest.memory.as_fd()];
                let files = [&files[..0], &files[..1], &files[1..]][usize::from(step >> 2) % 3];
                // The port may hang up, and may answer.
                let _ = front_end.send_bytes(&[header.as_flattened(), body].concat(), files);
                let _ = front_end.ask(request::GET_FEATURES, &[]);
            }
            2 => {
                receiver.receive(&mut frames, pool, &mut DropCounts::default());
                assert!(frames.len() <= BATCH && frames.iter().all(|it| it.len() <= MAX_FRAME));
            }
            _ => {
                frames.resize(3, Frame::new(&vec![9; input.word().into()]));
                sender.narrow(port.egress());
                let outcome = sender.send(&mut frames, 0, &mut io, pool);
                assert_eq!(outcome.is_ok(), frames.is_empty());
            }
        }
    }
});
