//! Port numbers, and the ports of a bridge as its rules see them.

use std::fmt;

use vswitch_services::VlanMode;

/// An OpenFlow port number, in its 32-bit form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortNo(pub u32);

impl PortNo {
    /// The highest number of an ordinary port, which OpenFlow 1.0 can still express.
    pub const MAX: PortNo = PortNo(0xfeff);
    /// The port that the frame came in by.
    pub const IN_PORT: PortNo = PortNo(0xffff_fff8);
    /// The first flow table.
    pub const TABLE: PortNo = PortNo(0xffff_fff9);
    /// The learning bridge.
    pub const NORMAL: PortNo = PortNo(0xffff_fffa);
    /// Every port that takes floods, but the one that the frame came in by.
    pub const FLOOD: PortNo = PortNo(0xffff_fffb);
    /// Every port but the one that the frame came in by.
    pub const ALL: PortNo = PortNo(0xffff_fffc);
    /// The controllers.
    pub const CONTROLLER: PortNo = PortNo(0xffff_fffd);
    /// The bridge's host interface.
    pub const LOCAL: PortNo = PortNo(0xffff_fffe);
    /// No port in particular.
    pub const ANY: PortNo = PortNo(0xffff_ffff);

    /// The names of the reserved ports. Of two for one port, the first is printed.
    pub(crate) const RESERVED: [(&str, PortNo); 9] = [
        ("IN_PORT", PortNo::IN_PORT),
        ("TABLE", PortNo::TABLE),
        ("NORMAL", PortNo::NORMAL),
        ("FLOOD", PortNo::FLOOD),
        ("ALL", PortNo::ALL),
        ("CONTROLLER", PortNo::CONTROLLER),
        ("LOCAL", PortNo::LOCAL),
        ("ANY", PortNo::ANY),
        ("NONE", PortNo::ANY),
    ];

    /// The port that a number means in either OpenFlow's 16-bit or its 32-bit numbering.
    pub(crate) fn from_number(number: u128) -> Option<PortNo> {
        match number {
            0..=0xfeff | 0xffff_fff8..=0xffff_ffff => Some(PortNo(number as u32)),
            0xfff8..=0xffff => Some(PortNo(number as u32 | 0xffff_0000)),
            _ => None,
        }
    }
}

impl fmt::Display for PortNo {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PortNo::RESERVED.iter().find(|(_, port)| port == self) {
            Some((name, _)) => out.pad(name),
            None => self.0.fmt(out),
        }
    }
}

/// One port of a bridge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortInfo {
    /// Its number in rules.
    pub number: PortNo,
    /// Its name in rules.
    pub name: String,
    /// The VLANs that `NORMAL` lets it carry.
    pub vlan: VlanMode,
    /// The caller's handle for it, which a [`Sink`](crate::Sink) is given back.
    pub index: u32,
}

/// The ports of a bridge.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    by_number: Vec<PortInfo>,
    /// Positions in `by_number`, in the order of the ports' names.
    by_name: Vec<usize>,
}

impl Ports {
    /// Indexes `ports`, whose numbers and names are distinct.
    pub fn new(mut ports: Vec<PortInfo>) -> Ports {
        ports.sort_by_key(|port| port.number);
        let mut by_name: Vec<_> = (0..ports.len()).collect();
        by_name.sort_by_key(|&at| &ports[at].name);
        Ports { by_number: ports, by_name }
    }

    /// The port with this number.
    #[inline]
    pub fn get(&self, number: PortNo) -> Option<&PortInfo> {
        // Ports are mostly numbered from one without gaps.
        let guess = self.by_number.get((number.0 as usize).wrapping_sub(1));
        guess.filter(|port| port.number == number).or_else(|| {
            let at = self.by_number.binary_search_by_key(&number, |port| port.number).ok()?;
            Some(&self.by_number[at])
        })
    }

    /// The port with this name.
    pub fn named(&self, name: &str) -> Option<&PortInfo> {
        let at = self.by_name.binary_search_by_key(&name, |&at| &self.by_number[at].name).ok()?;
        Some(&self.by_number[self.by_name[at]])
    }

    /// The ports, by rising number.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &PortInfo> {
        self.by_number.iter()
    }
}
