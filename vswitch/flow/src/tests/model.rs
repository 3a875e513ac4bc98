//! Holds the classifier, the pipeline and the cache against a switch too simple to be wrong: a list
//! of rules, searched from end to end, whose actions change the frame at once.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use vswitch_packet::Layout;
use vswitch_packet::build::Packet;
use vswitch_packet::layout::{ETHERNET_LEN, TAG_AT, TAG_LEN, read16, write16};

use super::*;
use crate::action::Action;
use crate::field::{Field, Needs};
use crate::key::{FRAGMENT_LATER, Key, WORDS};
use crate::rewrite::Patch;

/// Oldest first, each with the frames that it has matched.
#[derive(Default)]
struct Model(Vec<(Rule, u64)>);

/// A frame on its way through the model.
struct Journey {
    frame: Frame,
    key: Key,
    sent: Vec<(u32, Frame)>,
}

impl Model {
    fn remove(&mut self, like: &Rule) -> bool {
        let identity = |rule: &Rule| (rule.table(), rule.priority(), rule.match_text());
        self.0.extract_if(.., |(rule, _)| identity(rule) == identity(like)).count() > 0
    }

    fn search(&self, table: u8, key: &Key) -> Option<usize> {
        let applies = |rule: &Rule| {
            let wanted = rule.pattern.expand();
            rule.table() == table
                && (0..WORDS).all(|at| key[at] & wanted.mask[at] == wanted.value[at])
        };
        let found = (0..self.0.len()).filter(|&at| applies(&self.0[at].0));
        found.min_by_key(|&at| u16::MAX - self.0[at].0.priority())
    }

    fn run(&mut self, table: u8, journey: &mut Journey) {
        journey.reread();
        let Some(at) = self.search(table, &journey.key) else { return };
        self.0[at].1 += 1;
        for &action in self.0[at].0.actions.clone().iter() {
            match action {
                Action::GotoTable(next) | Action::Resubmit { table: Some(next), .. } => {
                    self.run(next, journey);
                }
                _ if journey.act(action) => {}
                _ => return,
            }
        }
    }
}

impl Journey {
    fn reread(&mut self) -> Layout {
        self.key.read(self.key.in_port(), &self.frame).unwrap()
    }

    /// Returns false if the action ends its rule.
    fn act(&mut self, action: Action) -> bool {
        let layout = self.reread();
        let tci = (layout.l3 > ETHERNET_LEN).then(|| read16(&self.frame, ETHERNET_LEN));
        let mut push = |kind: u16, tci: u16| {
            self.frame.insert(TAG_AT, [kind, tci].map(u16::to_be_bytes).as_flattened());
        };
        match (action, tci) {
            (Action::Output(port), _) if port != self.key.in_port() => {
                self.sent.push((port.0, self.frame.clone()));
            }
            (Action::PushVlan(kind), _) => push(kind, tci.unwrap_or(0)),
            (Action::PopVlan, Some(_)) => self.frame.remove(TAG_AT, TAG_LEN),
            (Action::Modify { field: Field::DlVlan, value }, None) => push(0x8100, value as u16),
            (Action::Modify { field: Field::DlVlan, value }, Some(tci)) => {
                write16(&mut self.frame, ETHERNET_LEN, tci & 0xf000 | value as u16);
            }
            (Action::Modify { field, value }, _) => self.set(field, value.into(), field.whole()),
            (Action::Set { field, value, mask }, _) => self.set(field, value, mask),
            (Action::DecTtl, _) if layout.is_ip() => match self.key.get(Field::IpTtl) {
                0 | 1 => return false,
                ttl => self.set(Field::IpTtl, ttl - 1, 0xff),
            },
            _ => {}
        }
        true
    }

    fn set(&mut self, field: Field, value: u128, mask: u128) {
        let (layout, needs) = (self.reread(), field.spec().needs);
        let is_later = self.key.get(Field::IpFrag) & FRAGMENT_LATER != 0;
        if needs.met_by(&self.key) && !(is_later && needs == Needs::Ports) {
            self.key.set(field, value, mask);
            Patch::setting(field, value, mask, layout.ethertype)
                .for_each(|patch| patch.apply(&mut self.frame, &layout));
        }
    }
}

fn one_of(words: &'static str) -> impl Strategy<Value = &'static str> {
    select(words.split(' ').map(|word| word.trim_matches('_')).collect::<Vec<_>>())
}

/// Values are drawn from few, so that rules overlap and frames match them.
fn address() -> impl Strategy<Value = String> {
    (0..2, 0..3, 0..4).prop_map(|(a, b, c)| format!("10.{}.{}.{}", a * 129, b * 8, c * 21))
}

fn matches() -> impl Strategy<Value = String> {
    let general =
        one_of("_ _ _ _ in_port=1 dl_vlan=1 dl_vlan=2 vlan_tci=0 reg3=1/1 dl_dst=2:0:0:0:0:1");
    let transport = one_of("ip ip ip,nw_ttl=2 ip,ip_frag=yes tcp udp tcp,tp_dst=80 udp,tp_dst=1/1");
    let ipv4 = (transport, one_of("nw_src nw_dst"), address(), one_of("0 8 9 21 26 32 32"))
        .prop_map(|(transport, field, address, len)| {
            format!("{transport},{field}={address}/{len}")
        });
    let other = one_of("_ _ arp ipv6 udp6,tp_dst=80 ipv6,ipv6_dst=::1/127").prop_map(String::from);
    (general, prop_oneof![3 => ipv4, 1 => other]).prop_map(|(a, b)| format!("{a},{b}"))
}

fn rules() -> impl Strategy<Value = Rule> {
    let action = one_of(
        "1 2 3 dec_ttl pop_vlan mod_vlan_vid:2 mod_nw_dst:10.0.8.21 mod_tp_dst:80 load:1->reg3[0] \
         set_field:2:0:0:0:0:1->eth_dst set_field:1->in_port",
    );
    let ending = one_of("2 3 push_vlan:0x88a8,4 goto_table:NEXT goto_table:NEXT resubmit(,NEXT),4");
    let settings = (0..3_u8, one_of("0 1 1 2 17 300"), one_of("0 0 5"));
    (settings, matches(), vec(action, 0..3), ending).prop_map(
        |((table, priority, timeout), matches, actions, ending)| {
            let actions = [actions.join(","), ending.replace("NEXT", &(table + 1).to_string())];
            let settings = format!("table={table},priority={priority},hard_timeout={timeout}");
            rule(&format!("{settings},{matches},actions={}", actions.join(",")))
        },
    )
}

fn probes() -> impl Strategy<Value = Probe> {
    let transport = one_of("icmp tcp,tp_dst=80 tcp,tp_dst=81 udp,tp_dst=81 udp,ip_frag=later");
    let ipv4 = (transport, address(), address(), 1..4).prop_map(|(transport, from, to, ttl)| {
        format!("{transport},nw_src={from},nw_dst={to},nw_ttl={ttl}")
    });
    let other = one_of("_ arp udp6,tp_dst=80 tcp6,ipv6_dst=::2").prop_map(String::from);
    (1..3, prop_oneof![4 => ipv4, 1 => other], vec(1..3_u8, 0..3)).prop_map(
        |(port, flow, vlans)| {
            let mut probe = probe(&format!("in_port={port},{flow}"));
            vlans.iter().for_each(|&vlan| probe.frame.insert(TAG_AT, &[0x81, 0, 0, vlan]));
            probe
        },
    )
}

/// Rules to add, rules to delete, and then frames to send.
fn rounds() -> impl Strategy<Value = Vec<(Vec<Rule>, Vec<Index>, Vec<Probe>)>> {
    vec((vec(rules(), 0..40), vec(any::<Index>(), 0..20), vec(probes(), 0..100)), 1..6)
}

fn change(bench: &mut Bench, model: &mut Model, added: Vec<Rule>, deleted: Vec<Index>) {
    for rule in added {
        assert_eq!(bench.bridge.table.get(&rule).is_some(), model.remove(&rule));
        model.0.push((rule.clone(), 0));
        bench.add(rule);
    }
    for index in deleted.iter().take(model.0.len()) {
        let (rule, _) = model.0.remove(index.index(model.0.len()));
        assert!(bench.bridge.table.remove(&rule).unwrap().same_as(&rule));
        bench.bridge.version += 1;
    }
    let table = &bench.bridge.table;
    assert_eq!((table.len(), table.iter().count()), (model.0.len(), model.0.len()));
    let timed = model.0.iter().filter(|(rule, _)| !rule.is_permanent()).count();
    assert_eq!((table.expired(5000).len(), table.has_timeouts()), (timed, timed > 0));
}

proptest! {
    #![proptest_config(seeded(100))]

    #[test]
    fn the_classifier_agrees_with_a_linear_search(rounds in rounds(), noise: u64) {
        let (mut bench, mut model) = (Bench::new(""), Model::default());
        for (added, deleted, probes) in rounds {
            change(&mut bench, &mut model, added, deleted);
            for (probe, table) in probes.into_iter().zip((0..3).cycle()) {
                let Probe { in_port, frame, start: mut key } = probe;
                key.read(in_port, &frame).unwrap();
                let mut consulted = Key::default();
                let found = bench.bridge.table.lookup(table, &key, &mut consulted);
                let expected = model.search(table, &key);
                let expected_text = expected.map(|at| model.0[at].0.to_string());
                prop_assert_eq!(found.map(|rule| rule.to_string()), expected_text);
                (0..WORDS).for_each(|at| key[at] ^= noise & !consulted[at]);
                prop_assert_eq!(model.search(table, &key), expected);
            }
        }
    }

    #[test]
    fn the_cache_and_the_pipeline_agree_with_a_linear_search(rounds in rounds()) {
        let (mut bench, mut model) = (Bench::new(""), Model::default());
        for (added, deleted, probes) in rounds {
            change(&mut bench, &mut model, added, deleted);
            for probe in probes.iter().chain(&probes) {
                let frame = probe.frame.clone();
                let mut journey = Journey { frame, key: Key::default(), sent: Vec::new() };
                journey.key.put(Field::InPort, probe.in_port.0);
                model.run(0, &mut journey);
                let fates = bench.send(probe.in_port, probe.frame.clone());
                prop_assert_eq!(fates.dropped.len(), usize::from(journey.sent.is_empty()));
                prop_assert_eq!(fates.sent, journey.sent);
            }
        }
        bench.datapath.flush();
        for (rule, packets) in &model.0 {
            prop_assert_eq!(bench.bridge.table.get(rule).unwrap().packets(), *packets);
        }
    }

    #[test]
    fn batches_meet_the_rules_as_they_are_after_each_single_change(
        rules in vec(rules(), 1..60),
        deleted in vec(any::<Index>(), 30),
        probes in vec(probes(), 1..150),
    ) {
        let (mut bench, mut model) = (Bench::new(""), Model::default());
        let frames: Vec<_> = probes.into_iter().map(|probe| probe.frame).collect();
        let additions = rules.into_iter().map(|rule| (vec![rule], Vec::new()));
        for (added, deleted) in additions.chain(deleted.into_iter().map(|it| (Vec::new(), vec![it]))) {
            change(&mut bench, &mut model, added, deleted);
            let mut expected = Fates::default();
            for frame in &frames {
                let traced = trace(&bench.bridge, &Probe::new(PortNo(1), frame.clone()), 0);
                expected.sent.extend(traced.outputs.into_iter().map(|it| (it.index, it.frame)));
                expected.dropped.extend(traced.dropped);
            }
            prop_assert_eq!(bench.send_all(PortNo(1), frames.clone()), expected);
        }
    }

    #[test]
    fn a_stamp_gives_the_bytes_that_its_patches_would(
        actions in vec(
            one_of(
                "dec_ttl mod_nw_src:0.0.0.0 mod_nw_src:10.1.2.3 mod_nw_dst:255.255.255.255 \
                 mod_tp_src:0 mod_tp_dst:65535 mod_nw_tos:184 mod_nw_ecn:1 load:5->ip_dst[3..9] \
                 mod_dl_src:2:3:4:5:6:7 load:1->eth_dst[40] mod_vlan_vid:9 pop_vlan",
            ),
            1..6,
        ),
        damage in vec((any::<[u8; 10]>(), one_of("0 0 65535 1 40000"), any::<bool>()), 64),
    ) {
        let mut bench = Bench::new(&format!("ip,actions={},2", actions.join(",")));
        for (at, (bytes, checksum, is_pending)) in damage.into_iter().enumerate() {
            let (packet, field) = [(Packet::tcp4(), 50), (Packet::udp4(), 40)][at % 2];
            let mut frame = if is_pending { packet.pending(b"abc") } else { packet.frame(b"abc") };
            // Every other pair has addresses and ports of all zeros and all ones.
            let bytes = bytes.map(|it| if at & 2 == 0 { it } else { (it & 1) * 0xff });
            frame[26..36].copy_from_slice(&bytes);
            [24, field].into_iter().for_each(|at| write16(&mut frame, at, checksum.parse().unwrap()));
            let traced = trace(&bench.bridge, &Probe::new(PortNo(1), frame.clone()), 0);
            prop_assert_eq!(&bench.send(PortNo(1), frame).sent[0].1, &traced.outputs[0].frame);
        }
    }

    #[test]
    fn no_frame_causes_a_panic(
        damage in vec((vec((12..90_usize, any::<u8>()), 0..4), 0..120_usize), 50),
    ) {
        let mut bench = Bench::new(
            "icmp6,icmp_type=135,actions=set_field:::1->nd_target,load:1->nd_sll[3],goto_table:1
             priority=2,ipv6,actions=set_field:::1->ipv6_dst,goto_table:1
             priority=2,arp,actions=set_field:1.2.3.4->arp_tpa,goto_table:1
             priority=1,actions=goto_table:1
             table=1,actions=pop_vlan,mod_nw_dst:1.2.3.4,mod_tp_dst:1,mod_vlan_pcp:1,dec_ttl,\
             NORMAL,2",
        );
        for ((bytes, len), protocol) in damage.into_iter().zip(syntax::PROTOCOLS.iter().cycle()) {
            let mut frame = probe(protocol).frame;
            frame.resize(len.max(frame.len() * (len % 2)));
            for (at, byte) in bytes {
                frame.get_mut(at).into_iter().for_each(|old| *old = byte);
            }
            let traced = trace(&bench.bridge, &Probe::new(PortNo(1), frame.clone()), 0);
            let fates = bench.send(PortNo(1), frame);
            prop_assert_eq!(fates.dropped.len(), usize::from(fates.sent.is_empty()));
            prop_assert_eq!(traced.dropped, fates.dropped.first().copied());
        }
    }
}
