//! Rule sets, one rule a line, in the syntax that vswitch and `ovs-ofctl` both read.

use std::net::Ipv4Addr;

use super::frames::{DESTINATIONS, Flow, LISTED};

const FILTERED_PORTS: u32 = 100;
const ROUTES: u32 = 1024;
const LOWEST_ACL_PRIORITY: u32 = 100;
/// As many as fit in 16 bits above the lowest.
const ACL_PRIORITIES: u32 = 65_000;

/// Ports 1 and 2, each joined to the other.
pub fn wire() -> String {
    lines(
        [(1, 2), (2, 1)].map(|(from, to)| format!("priority=1,in_port={from},actions=output:{to}")),
    )
}

/// Five tables, which admit, filter, classify, route over 1,024 prefixes with a rewrite, and send.
pub fn gateway() -> String {
    let admit = [1, 2]
        .map(|port| format!("table=0,in_port={port},actions=write_metadata:{port},goto_table:1"));
    let filter = (1..=FILTERED_PORTS)
        .map(|port| format!("table=1,priority=10,tcp,tp_dst={port},actions=drop"));
    let classify = "table=1,priority=1,actions=goto_table:2\ntable=2,ip,actions=goto_table:3\n";
    let route = (0..ROUTES).map(|route| {
        let prefix = Ipv4Addr::from_bits(DESTINATIONS.to_bits() + (route << 6));
        let [.., high, low] = route.to_be_bytes();
        let rewrite = format!("dec_ttl,set_field:02:00:00:01:{high:02x}:{low:02x}->eth_dst");
        format!("table=3,ip,nw_dst={prefix}/26,actions={rewrite},goto_table:4")
    });
    let send =
        [(1, 2), (2, 1)].map(|(from, to)| format!("table=4,metadata={from},actions=output:{to}"));
    lines(admit) + &lines(filter) + classify + &lines(route) + &lines(send)
}

/// The [`wire`] below `count` rules that drop other traffic.
pub fn acl(count: u32) -> String {
    wire() + &lines((0..count).map(|number| acl_rule(number, count)))
}

/// A rule for an [`acl`] of `count`. Numbers from `count` up give further rules of the same shapes
/// and priorities.
///
/// Eight lengths of each prefix make 64 shapes. Every tenth rule is about the traffic's own /16, so
/// that the high bits of a destination do not rule out all of them.
pub fn acl_rule(number: u32, count: u32) -> String {
    let times = |factor: u32| number.wrapping_mul(factor) as u8;
    let [second, third] = if number.is_multiple_of(10) {
        [DESTINATIONS.octets()[1], times(7)]
    } else {
        [(number % 250) as u8, (number / 250) as u8]
    };
    let destination = Ipv4Addr::new(10, second, third, times(13));
    let first = if number.is_multiple_of(3) { 11 } else { 172 };
    let source = Ipv4Addr::new(first, 16 + times(1) % 16, times(5), 0);
    format!(
        "priority={},udp,nw_src={source}/{},nw_dst={destination}/{},tp_dst={},actions=drop",
        LOWEST_ACL_PRIORITY + number % count.clamp(1, ACL_PRIORITIES),
        17 + number / 8 % 8,
        25 + number % 8,
        2000 + number % 997,
    )
}

/// Four tables, each a list of 1,024 exact values that may pass: sources, destinations, source
/// ports and destination ports. A verdict rests on every bit of all four, so no cached one serves
/// a second flow.
pub fn allow_lists() -> String {
    lines((0..LISTED).flat_map(|place| {
        let Flow { source, destination } = Flow::listed([place; 4]);
        [
            format!("table=0,in_port=1,udp,nw_src={},actions=goto_table:1", source.ip()),
            format!("table=1,udp,nw_dst={},actions=goto_table:2", destination.ip()),
            format!("table=2,udp,tp_src={},actions=goto_table:3", source.port()),
            format!("table=3,udp,tp_dst={},actions=output:2", destination.port()),
        ]
    }))
}

fn lines(rules: impl IntoIterator<Item = String>) -> String {
    rules.into_iter().map(|rule| rule + "\n").collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_published_rule_sets_do_not_change() {
        let rule = "priority=110,udp,nw_src=172.26.50.0/18,nw_dst=10.253.70.130/27,tp_dst=2010,";
        assert_eq!(acl_rule(10, 10_000), format!("{rule}actions=drop"));
        assert!(gateway().contains("nw_dst=10.253.255.192/26,actions=dec_ttl,"));
        assert_eq!([gateway(), acl(10_000)].map(|rules| rules.lines().count()), [1130, 10_002]);
    }

    #[test]
    fn a_large_acl_has_distinct_rules_whose_priorities_fit_in_16_bits() {
        let rules = acl(100_000);
        assert_eq!(rules.lines().collect::<HashSet<_>>().len(), 100_002);
        for rule in rules.lines() {
            rule.split(['=', ',']).nth(1).unwrap().parse::<u16>().unwrap();
        }
    }
}
