//! Rewritten frames, held against frames that were built with the new values.

use vswitch_packet::build::Packet;
use vswitch_packet::layout::{TAG_AT, read16, write16};
use vswitch_packet::{Checksum, Layout, checksum};

use super::syntax::PROTOCOLS;
use super::*;
use crate::field::{Field, Home};
use crate::key::Key;
use crate::text::Value;

fn rewritten(rule: &str, frame: Frame) -> Frame {
    Bench::new(&format!("{rule},output:2")).send(PortNo(1), frame).sent.remove(0).1
}

fn key_of(frame: &Frame) -> Key {
    let mut key = Key::default();
    key.read(PortNo(1), frame).unwrap();
    key
}

/// A probe's checksums are computed afresh, and a rewrite's are adjusted.
#[test]
fn every_field_of_every_protocol_is_rewritten_with_its_checksums() {
    for protocol in PROTOCOLS {
        let before = probe(protocol).frame;
        let key = key_of(&before);
        for &field in Field::ALL.iter().filter(|field| field.spec().needs.met_by(&key)) {
            let is_fixed = protocol.contains("type") && field.name().starts_with("icmp");
            if is_fixed || matches!(field.spec().home, Home::ReadOnly | Home::Pipeline) {
                continue;
            }
            let (name, value) = (field.name(), Value::whole(field, u128::MAX / 7 * 3));
            let after =
                rewritten(&format!("{protocol},actions=set_field:{value}->{name}"), before.clone());
            if field.spec().home != Home::Tag {
                assert_eq!(key_of(&after).get(field), value.bits, "{protocol} {name}");
            }
            if field != Field::VlanTci {
                assert_eq!(
                    after,
                    probe(&format!("{protocol},{name}={value}")).frame,
                    "{protocol} {name}"
                );
            }
        }
    }
}

#[test]
fn finished_pending_and_super_frames_all_stay_sound() {
    let v4 = ("actions=mod_nw_src:198.51.100.7,mod_tp_src:7", "198.51.100.7:7");
    let v6 = ("ipv6,actions=set_field:fe80::/16->ipv6_src,mod_tp_src:7", "[fe80:db8::1]:7");
    let cases =
        [(Packet::tcp4(), v4), (Packet::udp4(), v4), (Packet::tcp6(), v6), (Packet::udp6(), v6)];
    let makers: [fn(&Packet) -> Frame; 3] =
        [|it| it.frame(b"odd"), |it| it.pending(b"odd"), |it| it.super_frame(&[7; 9000], 1000)];
    for (before, (rule, source)) in cases {
        let after = Packet { source: source.parse().unwrap(), ..before };
        for make in makers {
            assert_eq!(rewritten(rule, make(&before)), make(&after));
        }
    }
}

#[test]
fn udp_without_a_checksum_gets_none_and_udp_with_one_keeps_one() {
    let mut frame = Packet::udp4().frame(b"");
    let port_that_sums_to_zero = checksum::add(read16(&frame, 40), 2000);
    let rule = format!("actions=mod_tp_dst:{port_that_sums_to_zero}");
    assert_eq!(read16(&rewritten(&rule, frame.clone()), 40), 0xffff);
    write16(&mut frame, 40, 0);
    assert_eq!(read16(&rewritten("actions=mod_nw_dst:1.2.3.4,mod_tp_dst:9", frame), 40), 0);
}

#[test]
fn a_first_fragment_is_rewritten_for_its_whole_packet_and_a_later_one_keeps_its_payload() {
    let fragment = |packet: Packet, flags_and_offset| {
        let mut frame = packet.frame(&[7; 100]);
        frame.resize(14 + 20 + 16);
        write16(&mut frame, 16, 20 + 16);
        write16(&mut frame, 20, flags_and_offset);
        checksum::seal_ipv4(&mut frame[14..34]);
        frame
    };
    let rule = "actions=mod_nw_dst:1.2.3.4,mod_tp_dst:9";
    let after = Packet { destination: "1.2.3.4:9".parse().unwrap(), ..Packet::udp4() };
    assert_eq!(rewritten(rule, fragment(Packet::udp4(), 0x2000)), fragment(after, 0x2000));
    let later = fragment(Packet::udp4(), 2);
    let expected = [&fragment(after, 2)[..34], &later[34..]].concat();
    assert_eq!(*rewritten(rule, later), expected);
    let sctp = Bench::new("actions=mod_tp_dst:9,2").route("in_port=1,sctp,ip_frag=first");
    assert_eq!(sctp, Err(DropReason::CannotRewrite));
}

#[test]
fn the_outer_checksum_of_a_tunnel_is_finished_though_an_inner_one_is_pending() {
    let tunnelled = |packet: Packet| {
        let mut frame = packet.frame(&[7; 64]);
        frame.offload.checksum = Checksum::Pending { start: 80, offset: 6 };
        frame
    };
    let after = Packet { destination: "1.2.3.4:9".parse().unwrap(), ..Packet::udp4() };
    let rule = "actions=mod_nw_dst:1.2.3.4,mod_tp_dst:9";
    assert_eq!(rewritten(rule, tunnelled(Packet::udp4())), tunnelled(after));
}

#[test]
fn a_waypoint_of_a_routing_header_is_not_in_the_checksum() {
    let mut frame = Packet::udp6().frame(b"");
    frame.insert(54, &[17, 0, 0, 1, 0, 0, 0, 0]);
    (frame[19], frame[20]) = (16, 43);
    let after = rewritten("ipv6,actions=set_field:::5->ipv6_dst", frame.clone());
    assert_eq!((after[53], &after[54..]), (5, &frame[54..]));
}

#[test]
fn tags_are_pushed_changed_and_popped_and_keep_their_type() {
    let tagged = |tags: &[u8]| {
        let mut frame = Packet::tcp4().pending(b"");
        frame.insert(TAG_AT, tags);
        frame
    };
    let cases: [(&[u8], &str, &[u8]); 7] = [
        (&[], "mod_vlan_vid:5,mod_vlan_pcp:1", &[0x81, 0, 0x20, 5]),
        (&[], "pop_vlan", &[]),
        (&[0x88, 0xa8, 0x30, 9], "mod_vlan_vid:5", &[0x88, 0xa8, 0x30, 5]),
        (&[0x81, 0, 0x20, 9], "push_vlan:0x88a8", &[0x88, 0xa8, 0x20, 9, 0x81, 0, 0x20, 9]),
        (&[0x88, 0xa8, 0, 1, 0x81, 0, 0x40, 2], "pop_vlan,mod_vlan_vid:3", &[0x81, 0, 0x40, 3]),
        (&[0x81, 0, 0, 9], "set_field:0->vlan_tci", &[]),
        (&[], "set_field:0x1009->vlan_tci,mod_tp_dst:2000,mod_nw_ttl:64", &[0x81, 0, 0, 9]),
    ];
    for (before, actions, after) in cases {
        assert_eq!(
            rewritten(&format!("actions={actions}"), tagged(before)),
            tagged(after),
            "{actions}"
        );
    }
}

#[test]
fn a_probe_has_the_bytes_of_a_real_frame() {
    let arp = probe("arp,arp_op=2,arp_sha=1:2:3:4:5:6,arp_spa=7.8.9.10,arp_tpa=11.12.13.14").frame;
    let message = [0, 1, 8, 0, 6, 4, 0, 2, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 0, 0, 0, 0, 0, 0, 11];
    assert_eq!((arp.len(), &arp[14..39]), (60, &message[..]));
    let ipv6 = probe("tcp6,nw_tos=0xb8,nw_ecn=1,ipv6_label=0x12345,tcp_flags=syn").frame;
    assert_eq!((&ipv6[14..22], ipv6[67]), (&[0x6b, 0x91, 0x23, 0x45, 0, 20, 6, 64][..], 2));
    assert!(checksum::is_sound(&ipv6, &Layout::parse(&ipv6).unwrap()));
}
