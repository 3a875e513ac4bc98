//! Switching allocates nothing once the cache, the pool and the MAC table are warm.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Arc;

use vswitch_flow::{
    Bridge, Datapath, FlowTable, MacTable, PortInfo, PortNo, Ports, Sink, VlanMode, parse_rules,
};
use vswitch_packet::build::Packet;
use vswitch_packet::{BATCH, DropReason, Frame, Mac, Pool};

const NEAR: Mac = Mac([2, 0, 0, 0, 0, 1]);
const FAR: Mac = Mac([2, 0, 0, 0, 0, 2]);

thread_local! {
    /// Each thread counts its own, because tests run side by side.
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[expect(unsafe_code, reason = "an allocator cannot be written without it")]
// SAFETY: every request goes unchanged to the system's allocator. The counter has a constant start
// and no destructor, so using it neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    // The trait's own `realloc` and `alloc_zeroed` call this, and so are counted too.
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get().wrapping_add(1));
        // SAFETY: the caller has made the same promises about `layout`.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `block` came from `alloc` above, and so from `System`, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

struct Sent(Vec<Frame>);

impl Sink for Sent {
    fn output(&mut self, _index: u32, frame: Frame) {
        self.0.push(frame);
    }

    fn dropped(&mut self, reason: DropReason) {
        panic!("a frame was dropped: {reason}");
    }
}

/// Ports 1 and 2 are in VLAN 10, and port 3 is a trunk.
fn bridge(rules: &str) -> Bridge {
    let modes = [VlanMode::access(10), VlanMode::access(10), VlanMode::trunk(&[])];
    let port = |(vlan, index)| PortInfo {
        number: PortNo(index),
        name: format!("eth{index}"),
        vlan,
        index,
    };
    let ports = Arc::new(Ports::new(modes.into_iter().zip(1..).map(port).collect()));
    let mut table = FlowTable::default();
    for (rule, id) in parse_rules(rules, &ports).zip(1..) {
        table.insert(rule.unwrap(), id, 0);
    }
    Bridge { table, ports, macs: Arc::new(MacTable::new(1024, 300)), version: 1 }
}

/// A batch of as many flows, with finished, pending and super-frames of both IP versions.
fn traffic(source_mac: Mac, destination_mac: Mac) -> Vec<Frame> {
    let frame = |index: usize| {
        let kind = [Packet::tcp4, Packet::udp4, Packet::tcp6, Packet::udp6][index % 4];
        let mut packet = Packet { source_mac, destination_mac, ..kind() };
        packet.source.set_port(index as u16);
        match index % 3 {
            0 => packet.frame(&[0; 18]),
            1 => packet.pending(&[0; 1400]),
            _ => packet.super_frame(&[0; 20_000], 1400),
        }
    };
    (0..BATCH).map(frame).collect()
}

/// Sends a batch from port 1 to `destination`, and one back from port 2, round after round. Once
/// warm, no round may allocate, and each must send `copies` frames for such a pair.
#[track_caller]
fn assert_no_allocation(rules: &str, destination: Mac, copies: usize) {
    let bridge = bridge(rules);
    let batches = [(PortNo(1), traffic(NEAR, destination)), (PortNo(2), traffic(FAR, NEAR))];
    let (mut datapath, mut pool) = (Datapath::default(), Pool::default());
    let (mut batch, mut sent) = (Vec::new(), Sent(Vec::new()));
    let mut round = |second: u64| {
        let (before, mut count) = (ALLOCATIONS.get(), 0);
        for (in_port, frames) in &batches {
            batch.extend(frames.iter().map(|frame| pool.copy(frame)));
            datapath.process(&bridge, *in_port, &mut batch, second * 1000, &mut pool, &mut sent);
            count += sent.0.len();
            sent.0.drain(..).for_each(|frame| pool.give(frame));
        }
        datapath.flush();
        (ALLOCATIONS.get() - before, count)
    };
    assert_ne!(round(0).0, 0, "the counter sees a cold start");
    for second in 1..100 {
        assert_eq!(round(second), (0, copies * BATCH), "in round {second}");
    }
}

#[test]
fn normal_forwards_to_a_known_station_without_allocating() {
    assert_no_allocation("actions=normal", FAR, 2);
}

#[test]
fn normal_floods_and_tags_without_allocating() {
    assert_no_allocation("actions=normal", Mac::BROADCAST, 3);
}

#[test]
fn rewrites_across_tables_allocate_nothing() {
    let rules = "
        ip,actions=mod_nw_src:10.0.0.1,dec_ttl,goto_table:1
        ipv6,actions=set_field:fd00::1->ipv6_dst,dec_ttl,goto_table:1
        table=1,priority=2,tcp,tp_src=0/1,actions=mod_tp_dst:80,goto_table:2
        table=1,priority=1,actions=mod_tp_src:53,goto_table:2
        table=2,actions=mod_dl_src:02:00:00:00:00:09,mod_vlan_vid:7,3,pop_vlan,in_port";
    assert_no_allocation(rules, FAR, 4);
}
