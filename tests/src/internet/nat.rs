//! The kinds of NAT, in nftables.

use super::FORWARDING;
use crate::Host;
use crate::error::Result;

/// What a site's router does to UDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Nat {
    /// Nothing. The LAN has addresses that the core routes to.
    None,
    /// It keeps ports, and lets anyone send to one that has been sent from.
    FullCone,
    /// The same, but only the addresses that have been sent to.
    AddressRestricted,
    /// It keeps ports, and lets in only answers.
    PortRestricted,
    /// The same twice, one behind the other.
    Double,
    /// It gives each flow a random port.
    Randomizing,
    /// It drops it all. TCP is translated.
    Blocking,
    /// Only `masquerade`. It tracks the packets that are sent to the router itself, and their
    /// entries clash with those of flows from inside.
    Unfiltered,
}

impl Nat {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Nat::None => "none",
            Nat::FullCone => "full-cone",
            Nat::AddressRestricted => "address-restricted",
            Nat::PortRestricted => "port-restricted",
            Nat::Double => "double",
            Nat::Randomizing => "port-randomizing",
            Nat::Blocking => "udp-blocked",
            Nat::Unfiltered => "unfiltered",
        }
    }

    /// Makes a router of a host whose devices are `wan` and `lan`.
    pub fn install(self, router: &Host) -> Result<()> {
        let cone = |key_type: &str, outward: &str, inward: &str| {
            format!(
                "add map nat hosts {{ type {key_type} : ipv4_addr; flags dynamic, timeout; timeout 2m; }}
                 insert rule nat onward iifname lan update @hosts {{ {outward} : ip saddr }}
                 add rule nat inward iifname wan dnat to {inward} map @hosts"
            )
        };
        let own = match self {
            Nat::None => return router.sh(FORWARDING).map(drop),
            Nat::FullCone => cone("inet_service", "udp sport", "udp dport"),
            Nat::AddressRestricted => {
                cone("ipv4_addr . inet_service", "ip daddr . udp sport", "ip saddr . udp dport")
            }
            Nat::PortRestricted | Nat::Double => String::new(),
            Nat::Randomizing => {
                "insert rule nat outward oifname wan masquerade fully-random".into()
            }
            Nat::Blocking => "insert rule nat onward meta l4proto udp drop".into(),
            Nat::Unfiltered => "flush chain nat local; flush chain nat onward".into(),
        };
        let rules = format!(
            "table ip nat {{
                chain inward {{ type nat hook prerouting priority dstnat; }}
                chain outward {{ type nat hook postrouting priority srcnat; oifname wan masquerade; }}
                chain local {{ type filter hook input priority filter; iifname wan ct state new drop; }}
                chain onward {{
                    type filter hook forward priority filter
                    iifname wan ct state new ct status ! dnat drop
                }}
            }}
            {own}"
        );
        router.sh(&format!("{FORWARDING}; nft -f - <<'END'\n{rules}\nEND")).map(drop)
    }
}
