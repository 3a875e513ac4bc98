//! Rules as text.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::field::{Field, Home};
use crate::text::{MAX_ACTIONS, MAX_LINE, Value};

/// A match for each protocol, such that every field belongs to at least one.
pub(super) const PROTOCOLS: [&str; 11] = [
    "tcp",
    "udp",
    "sctp",
    "icmp",
    "tcp6",
    "udp6",
    "sctp6",
    "icmp6",
    "icmp6,icmp_type=135",
    "icmp6,icmp_type=136",
    "arp",
];

#[test]
fn matches_print_canonically() {
    for (text, canonical) in [
        ("", ""),
        (
            "tp_dst=80 nw_proto=6, ip_dst=10.1.2.3/8,eth_type=0x800",
            "tcp,nw_dst=10.0.0.0/8,tp_dst=80",
        ),
        ("in_port=\"eth2\",dl_src=2:0:0:0:0:A", "in_port=2,dl_src=02:00:00:00:00:0a"),
        ("in_port=br0,nw_dst=*,ip", "ip,in_port=LOCAL"),
        ("in_port=65534,dl_type=0x88cc", "in_port=LOCAL,dl_type=0x88cc"),
        ("ip,nw_src=1.2.3.4/255.0.255.0,nw_proto=47", "ip,nw_src=1.0.3.0/255.0.255.0,nw_proto=47"),
        ("ip,nw_src=1.2.3.4/0,ip_dscp=46,ip_ecn=1", "ip,nw_tos=184,nw_ecn=1"),
        ("ipv6,ipv6_dst=2001:db8::1/32,ip_frag=later", "ipv6,ipv6_dst=2001:db8::/32,nw_frag=later"),
        ("arp,nw_src=1.2.3.4,nw_proto=2", "arp,arp_spa=1.2.3.4,arp_op=2"),
        ("icmp,tp_src=3,tp_dst=1", "icmp,icmp_type=3,icmp_code=1"),
        ("nd_target=::1,icmpv6_type=136,icmp6", "icmp6,icmp_type=136,nd_target=::1"),
        ("udp6,OXM_OF_UDP_SRC=0x1ff/0xff00", "udp6,tp_src=0x100/0xff00"),
        ("tcp,tcp_flags=-ack+syn", "tcp,tcp_flags=+syn-ack"),
        ("tcp,tcp_flags=0x12", "tcp,tcp_flags=syn|ack"),
        ("xreg1=0x500000000/0xf00000001,metadata=010", "reg2=0x5/0xf,reg3=0/0x1,metadata=0x8"),
        ("vlan_tci=0x7005", "dl_vlan=5,dl_vlan_pcp=3"),
        ("vlan_vid=5", "dl_vlan=5"),
        ("vlan_vid=0x1000/0x1000", "vlan_tci=0x1000/0x1000"),
        ("dl_vlan=0xffff", "vlan_tci=0x0000/0x1fff"),
        ("vlan_tci=0", "vlan_tci=0x0000/0x1fff"),
    ] {
        assert_eq!(rule(&format!("{text} actions=")).match_text(), canonical);
    }
}

#[test]
fn actions_print_canonically() {
    for (text, canonical) in [
        ("", "drop"),
        ("2, eth3, \"eth4\", output:9, normal", "output:2,output:3,output:4,output:9,NORMAL"),
        ("output:br0,In_Port,all,flood", "LOCAL,IN_PORT,ALL,FLOOD"),
        ("set_field:80->tp_dst,mod_tp_src=1", "set_field:80->tcp_dst,mod_tp_src:1"),
        ("load:0x10203->NXM_OF_IP_DST[8..31]", "set_field:1.2.3.0/24->ip_dst"),
        ("load:3->NXM_NX_REG0[4..7]", "set_field:0x30/0xf0->reg0"),
        ("load:0xfffe->NXM_OF_IN_PORT[]", "set_field:LOCAL->in_port"),
        ("load:1->nw_ttl[7],set_field:8->nw_tos", "load:0x1->nw_ttl[7..7],set_field:2->ip_dscp"),
        ("push_vlan:0x88a8,set_field:4100->vlan_vid", "push_vlan:0x88a8,mod_vlan_vid:4"),
        ("resubmit(,3),resubmit(eth1),resubmit(2, 0)", "resubmit(,3),resubmit:1,resubmit(2,0)"),
        ("write_metadata:3/15,goto_table:9", "write_metadata:0x3/0xf,goto_table:9"),
    ] {
        assert_eq!(rule(&format!("tcp,actions={text}")).actions_text(), canonical);
    }
}

#[test]
fn an_error_names_the_word_and_the_nearest_valid_one() {
    for (text, message) in [
        ("ip,nw_dts=1.2.3.4,actions=", "`nw_dts` is not a known field; did you mean `nw_dst`?"),
        ("actions=ouptut:1", "`ouptut` is not a known action or port; did you mean `output`?"),
        ("in_port=eht2,actions=", "`eht2` is not a known port; did you mean `eth2`?"),
        ("tcp,tcp_flags=+sin,actions=", "`sin` is not a known TCP flag; did you mean `fin`?"),
        ("zzzzzzzzzz=1,actions=", "`zzzzzzzzzz` is not a known field"),
        ("ip,tp_dst=80,actions=", "`tp_dst` needs tcp, udp or sctp in the match"),
        ("actions=set_field:1.2.3.4->ip_dst", "`ip_dst` needs ip in the match"),
        ("tcp,udp,actions=", "`udp` contradicts an earlier part of the line"),
        ("table=255,actions=", "`255` is not valid for table: expected a number from 0 to 254"),
        ("ip,nw_ttl=1/1,actions=", "`nw_ttl` cannot have a mask"),
        ("actions=set_field:0x800->eth_type", "`eth_type` cannot be set"),
        ("actions=drop,output:1", "`drop` must be the only action"),
        ("actions=goto_table:1,dec_ttl", "`dec_ttl` cannot follow goto_table"),
    ] {
        assert_eq!(Rule::parse(text, &ports()).unwrap_err().to_string(), message);
    }
}

#[test]
fn what_only_open_vswitch_has_is_refused_by_name() {
    for (text, word) in [
        ("ct_state=+trk,actions=", "ct_state"),
        ("check_overlap,actions=", "check_overlap"),
        ("actions=CONTROLLER:65535", "CONTROLLER"),
        ("actions=learn(table=1,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[])", "learn"),
        ("actions=output:NXM_NX_REG0[0..15]", "output:NXM_NX_REG0[0..15]"),
        ("actions=set_field:1->tun_id", "tun_id"),
        ("actions=resubmit(,1,ct)", "resubmit(,1,ct)"),
    ] {
        let error = Rule::parse(text, &ports()).unwrap_err();
        assert_eq!(error.word(), word);
        assert!(error.to_string().contains("not supported"), "{error}");
    }
}

#[test]
fn the_longest_rule_reads_back_and_a_longer_one_is_refused() {
    let address = "ffff:".repeat(7) + "fffd";
    let action = format!("set_field:{address}/{address}->nd_target,");
    let text = |count| format!("icmp6,icmp_type=135,actions={}", action.repeat(count));
    let longest = rule(&text(MAX_ACTIONS));
    assert!(rule(&longest.to_string()).same_as(&longest));
    let refusal = |text: String| Rule::parse(&text, &ports()).unwrap_err().to_string();
    assert!(refusal(text(MAX_ACTIONS + 1)).contains("limit of 512 actions"));
    assert!(refusal("\u{e9}".repeat(MAX_LINE)).contains("more than 65536 bytes"));
}

#[test]
fn an_untidy_file_loads_like_a_clean_one_and_counts_its_lines() {
    let file = "\u{feff}# one\r\n\r\n  ip, actions=1 # three\rarp,\tactions = 2\n\nbad,actions=3";
    let lines: Vec<_> = parse_rules(file, &ports()).collect();
    let [Ok(first), Ok(second), Err(error)] = &lines[..] else { panic!("{lines:?}") };
    assert!(first.same_as(&rule("ip,actions=1")) && second.same_as(&rule("arp,actions=2")));
    assert_eq!((error.line(), error.word()), (Some(6), "bad"));
}

#[test]
fn dumps_of_open_vswitch_load() {
    let dump = "NXST_FLOW reply (xid=0x4): flags=[more]
 cookie=0x0, duration=3.2s, table=0, n_packets=7, n_bytes=9, idle_age=3, hard_age=1, actions=NORMAL
OFPST_FLOW reply (OF1.3) (xid=0x2):
 cookie=0xa, duration=1s, table=2, n_packets=0, n_bytes=0, idle_timeout=5, send_flow_rem \
reset_counts priority=9,ip,in_port=\"eth1\" actions=dec_ttl,output:\"eth2\"";
    let printed: Vec<_> = parse_rules(dump, &ports()).map(|it| it.unwrap().to_string()).collect();
    let second = "cookie=0xa,table=2,idle_timeout=5,send_flow_rem,priority=9,ip,in_port=1,\
        actions=dec_ttl,output:2";
    assert_eq!(printed, ["table=0,priority=32768,actions=NORMAL", second]);
}

/// A term of a match and an action, for a field that `protocol` has.
fn terms(protocol: &str, choice: usize, bits: u128, mask: Option<u128>) -> (String, String) {
    let key = probe(protocol).start;
    let fields: Vec<_> = Field::ALL.iter().filter(|it| it.spec().needs.met_by(&key)).collect();
    let field = *fields[choice % fields.len()];
    let mask = mask.filter(|_| field.spec().maskable).unwrap_or(u128::MAX) & field.whole();
    let bits = if field == Field::InPort { bits % 0xff00 } else { bits & mask };
    let (name, value) = (field.name(), Value { field, bits, mask });
    let settable = field.spec().home != Home::ReadOnly && mask != 0;
    let action = if settable { format!("set_field:{value}->{name},") } else { String::new() };
    (format!("{name}={value},"), action)
}

/// Pieces of rules, which in any order reach further into the parser than random bytes do.
const PIECES: &str = "actions= load: set_field: resubmit output tcp icmp6 in_port nw_src ip_frag \
    tcp_flags vlan_vid xxreg1 ipv6_dst cookie -> = : , , ( ) [ ] .. / \" # + - | * 0 1 0x 128 -1 \
    4294967295 1.2.3.4 :: syn \u{e9} \r";

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn what_is_printed_reads_back_as_the_same_rule(
        protocol in select(&PROTOCOLS[..]),
        fields in prop::collection::vec(any::<(usize, u128, Option<u128>)>(), 0..4),
    ) {
        let (matches, actions): (String, String) =
            fields.iter().map(|&(choice, bits, mask)| terms(protocol, choice, bits, mask)).unzip();
        let parsed = Rule::parse(&format!("{protocol},{matches}actions={actions}"), &ports());
        match parsed {
            Ok(parsed) => prop_assert!(rule(&parsed.to_string()).same_as(&parsed), "{parsed}"),
            Err(error) => {
                let error = error.to_string();
                // Random fields may clash, and not every mask of `ip_frag` has a name.
                let causes = ["contradicts", "needs icmp6", "kind of fragment"];
                prop_assert!(causes.iter().any(|cause| error.contains(cause)), "{error}");
            }
        }
    }

    #[test]
    fn no_text_causes_a_panic(
        start in select(&["", "tcp,", "tcp6,actions=", "ip,actions=load:1->"][..]),
        pieces in prop::collection::vec(select(PIECES.split(' ').collect::<Vec<_>>()), 0..8),
        bytes in any::<Vec<u8>>(),
    ) {
        let decoded = text::decode(&bytes).unwrap_or_default();
        for text in [[start, &pieces.concat()].concat(), decoded] {
            for parsed in parse_rules(&text, &ports()).flatten() {
                prop_assert!(rule(&parsed.to_string()).same_as(&parsed), "{parsed}");
            }
            let _ = (Selector::parse(&text, &ports(), true), Probe::parse(&text, &ports()));
        }
    }
}
