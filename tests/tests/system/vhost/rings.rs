//! What a well-behaved guest sees in its rings.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use vswitch_lab::guest::{Delivery, Ring, Shape, request};
use vswitch_packet::vnet;

use super::*;

const SHAPES: [Shape; 3] = [Shape::Whole, Shape::Chained, Shape::Indirect];

#[test]
fn frames_arrive_intact_in_every_layout_and_shape_of_buffer() -> Result<()> {
    let wires = Wires::new()?;
    // These take up to three buffers, and two of them fill theirs exactly.
    let lengths: Vec<_> = (0..200).map(|at| at * 19).chain([1546, 1547, 3146]).collect();
    for layout in LAYOUTS {
        let features = layout | feature::MERGEABLE | feature::INDIRECT;
        for shape in SHAPES {
            let (mut from, _from) = wires.guest("v1", features)?;
            let (mut to, _to) = wires.guest("v2", features)?;
            (from.rings[1].shape, to.rings[0].shape) = (shape, shape);
            assert_carries(&mut from, &mut to, &lengths)?;
        }
    }
    Ok(())
}

#[test]
fn a_frame_too_long_for_a_buffer_that_cannot_be_merged_is_dropped_alone() -> Result<()> {
    let wires = Wires::new()?;
    let ((mut from, _from), (mut to, _to)) = (wires.guest("v1", 0)?, wires.guest("v2", 0)?);
    to.refill()?;
    from.send(&numbered(0, 2000))?;
    assert_carries(&mut from, &mut to, &[100, 1546])?;
    wires.until_dropped("too_big", 1)
}

#[test]
fn a_super_frame_is_cut_and_summed_only_for_a_guest_that_needs_it() -> Result<()> {
    let wires = Wires::new()?;
    let (mut from, _from) = wires.guest("v1", feature::CSUM | feature::HOST_TSO)?;
    let payload: Vec<_> = (0..3500).map(|at| (at % 251) as u8).collect();
    let whole = Packet::tcp6().super_frame(&payload, 1000);
    let header = vnet::describe(&whole);

    let offloads = feature::GUEST_CSUM | feature::GUEST_TSO | feature::MERGEABLE;
    let (mut to, front_end) = wires.guest("v2", offloads)?;
    to.refill()?;
    from.send_by(0, header, &whole)?;
    assert_eq!(to.receive()?.1, Delivery { header, bytes: whole.to_vec() });
    front_end.leave()?;

    let (mut to, _to) = wires.guest("v2", 0)?;
    to.refill()?;
    from.send_by(0, header, &whole)?;
    for (part, sequence) in payload.chunks(1000).zip((1..).step_by(1000)) {
        let bytes = Packet { sequence: Some(sequence), ..Packet::tcp6() }.frame(part).to_vec();
        assert_eq!(to.receive()?.1, Delivery { header: [0; 10], bytes });
    }
    Ok(())
}

#[test]
fn flows_from_several_queues_spread_over_the_guests_and_each_keeps_its_order() -> Result<()> {
    let wires = Wires::with(&format!("--cores {}", two_cores()))?;
    let (mut from, mut to) = (Scripted::new(0, 4)?, Scripted::new(feature::PACKED, 3)?);
    let _front_ends = (wires.attach("v1", &from)?, wires.attach("v2", &to)?);
    let mut arrivals = BTreeMap::<u8, Vec<(usize, u8)>>::new();
    for flows in Vec::from_iter(0..48).chunks(8) {
        to.refill()?;
        for (number, &flow) in (0..10).flat_map(|it| flows.iter().map(move |flow| (it, flow))) {
            let mut packet = Packet::udp4();
            packet.source.set_port(flow.into());
            from.send_by(usize::from(flow % 4), [0; 10], &packet.frame(&[flow, number]))?;
        }
        for _ in 0..10 * flows.len() {
            let (queue, Delivery { bytes, .. }) = to.receive()?;
            arrivals.entry(bytes[42]).or_default().push((queue, bytes[43]));
        }
    }
    for flow in arrivals.values() {
        assert_eq!(*flow, Vec::from_iter((0..10).map(|number| (flow[0].0, number))));
    }
    assert_eq!(BTreeSet::from_iter(arrivals.values().map(|flow| flow[0].0)).len(), 3);
    Ok(())
}

#[test]
fn a_disabled_queue_is_sent_nothing() -> Result<()> {
    let wires = Wires::new()?;
    let ((mut from, _from), mut to) = (wires.guest("v1", 0)?, Scripted::new(0, 2)?);
    let front_end = wires.attach("v2", &to)?;
    to.refill()?;
    for (off, on) in [(0, 1), (1, 0)] {
        front_end.set(request::SET_VRING_ENABLE, 2 * off, 0)?;
        front_end.set(request::SET_VRING_ENABLE, 2 * on, 1)?;
        front_end.ask(request::GET_FEATURES, &[])?;
        from.send(&numbered(0, 10))?;
        assert_eq!(to.receive()?.0, on);
    }
    Ok(())
}

#[test]
fn a_resting_worker_uses_no_time_and_a_kick_wakes_it() -> Result<()> {
    for (layout, engine) in LAYOUTS.into_iter().zip(["auto", "epoll"]) {
        let wires = Wires::with(&format!("--cores none --io {engine}"))?;
        let ((mut from, _from), (mut to, _to)) =
            (wires.guest("v1", layout)?, wires.guest("v2", 0)?);
        for _ in 0..20 {
            until("the worker to rest", || Ok(from.rings[1].wants_kicks()?.then_some(())))?;
            assert_carries(&mut from, &mut to, &[10])?;
        }
        assert!(cpu_in_a_second(wires.switch.process())? < Duration::from_millis(50));
    }
    Ok(())
}

#[test]
fn a_guest_that_stops_reading_loses_its_own_frames_and_delays_no_others() -> Result<()> {
    let wires = Wires::new()?;
    let ((mut from, _from), (mut deaf, _deaf)) = (wires.guest("v1", 0)?, wires.guest("v2", 0)?);
    let (mut other, _other) = wires.guest("v3", 0)?;
    wires.lab.write("rules", "in_port=v1,actions=output:v2,output:v3")?;
    wires.switch.cli("flow replace br0 rules")?;
    deaf.refill()?;
    let room = usize::from(deaf.rings[0].head());
    assert_carries(&mut from, &mut other, &vec![10; room + 300])?;
    wires.until_dropped("guest_queue_full", 300)?;
    let port = show(&wires.switch, "v2")?;
    assert_eq!((number(&port["tx_packets"]), number(&port["tx_dropped"])), (room as u64, 300));

    (0..room).try_for_each(|_| deaf.receive().map(drop))?;
    assert_carries(&mut from, &mut deaf, &[20])
}

#[test]
fn a_restarted_switch_goes_on_where_each_ring_stopped() -> Result<()> {
    let mut wires = Wires::new()?;
    for layout in LAYOUTS {
        let features = layout | feature::MERGEABLE | feature::INDIRECT;
        let (mut from, mut to) = (Scripted::new(features, 1)?, Scripted::new(features, 1)?);
        to.refill()?;
        for shape in SHAPES {
            (from.rings[1].shape, to.rings[0].shape) = (shape, shape);
            from.send(&numbered(1, 77))?;
            let _front_ends = (wires.attach("v2", &to)?, wires.attach("v1", &from)?);
            assert_eq!(to.receive()?.1.bytes, numbered(1, 77), "it was sent to no switch");
            assert_carries(&mut from, &mut to, &[2000; Ring::SIZE + 9])?;
            wires.switch.restart()?;
        }
    }
    Ok(())
}

#[test]
fn memory_that_is_shared_anew_loses_no_frame_and_a_stopped_ring_tells_its_place() -> Result<()> {
    let wires = Wires::new()?;
    let (mut to, _to) = wires.guest("v2", 0)?;
    // A packed ring tells two positions, each under its wrap counter.
    for (layout, place) in LAYOUTS.into_iter().zip([30, 0x801e_801e]) {
        let (mut from, front_end) = wires.guest("v1", layout)?;
        for _ in 0..10 {
            from.share_memory(&front_end)?;
            assert_carries(&mut from, &mut to, &[1, 2, 3])?;
        }
        assert_eq!(front_end.ask(request::GET_VRING_BASE, &[1])?, place << 32 | 1);
    }
    Ok(())
}
