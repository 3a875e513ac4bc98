//! Frames through rules. The input is the rules' text, a zero byte, and then ports and frames.

#![no_main]

use libfuzzer_sys::fuzz_target;
use vswitch_flow::{Bridge, Datapath, PortNo, Probe, Sink, trace};
use vswitch_fuzz::frames::{self, has_sound_checksums, on_wire};
use vswitch_fuzz::{Input, bridge};
use vswitch_packet::{Checksum, DropReason, Frame, Layout, Pool, Segmenter};

const MAX_FRAMES: usize = 8;
/// Rules can make a thousand copies, and checking them all would only slow the search.
const MAX_CHECKED: usize = 4;

#[derive(Debug, Default, PartialEq)]
struct Fate {
    sent: Vec<(u32, Frame)>,
    dropped: Vec<DropReason>,
}

impl Sink for Fate {
    fn output(&mut self, index: u32, frame: Frame) {
        self.sent.push((index, frame));
    }

    fn dropped(&mut self, reason: DropReason) {
        self.dropped.push(reason);
    }
}

fuzz_target!(|bytes: &[u8]| {
    let mut parts = bytes.splitn(2, |&byte| byte == 0);
    let rules = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let input = &mut Input(parts.next().unwrap_or_default());
    // Each learns for itself.
    let (cached, uncached) = (bridge::with_rules(&rules), bridge::with_rules(&rules));
    let mut datapath = Datapath::default();
    for _ in 0..MAX_FRAMES {
        if input.is_empty() {
            break;
        }
        let in_port = PortNo(u32::from(input.byte() % 3) + 1);
        let Some(frame) = frames::receive(input) else { continue };
        trace(&cached, &Probe::new(in_port, frame.clone()), 0);
        let fate = send(&mut datapath, &cached, in_port, &frame);
        assert_eq!(fate, send(&mut Datapath::default(), &uncached, in_port, &frame));
        assert_eq!(fate.dropped.len(), usize::from(fate.sent.is_empty()));
        fate.sent.iter().take(MAX_CHECKED).for_each(|(_, sent)| stays_sound(&frame, sent));
    }
});

fn send(datapath: &mut Datapath, bridge: &Bridge, in_port: PortNo, frame: &Frame) -> Fate {
    let (mut fate, mut batch) = (Fate::default(), vec![frame.clone()]);
    datapath.process(bridge, in_port, &mut batch, 0, &mut Pool::default(), &mut fate);
    fate
}

fn stays_sound(received: &Frame, sent: &Frame) {
    // Behind more tags than are parsed, a packet is only payload.
    let [Ok(before), Ok(after)] = [received, sent].map(|frame| Layout::parse(frame)) else {
        return;
    };
    if !before.is_ip() || !after.is_ip() {
        return;
    }
    assert_eq!(sent.offload.gso, received.offload.gso);
    assert_eq!(Segmenter::new(sent).is_ok(), Segmenter::new(received).is_ok());
    let is_sound = |frame| on_wire(frame).iter().all(|segment| has_sound_checksums(segment));
    // A pending checksum further in makes the outer one right only by chance.
    let is_nested = matches!(received.offload.checksum,
        Checksum::Pending { start, .. } if usize::from(start) != before.l4);
    if is_sound(received) && (!is_nested || received.offload.gso.is_some()) {
        assert!(is_sound(sent), "{received:?} became {sent:?}");
    }
}
