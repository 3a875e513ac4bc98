//! Which VLANs a port carries, and whether it tags them.

/// The VLAN ID within a tag's control information.
pub(crate) const VID_MASK: u16 = 0x0fff;

/// How a port of a learning bridge treats VLANs. VLAN 0 is that of untagged frames on trunks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum VlanMode {
    /// The port carries this one VLAN, untagged.
    Access(u16),
    /// The port carries these VLANs, tagged.
    Trunk(VlanSet),
}

/// A set of VLAN IDs. The default holds them all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VlanSet(Option<Box<[u64; 64]>>);

impl VlanSet {
    /// Whether `vlan` is in the set.
    #[inline]
    pub fn contains(&self, vlan: u16) -> bool {
        let Some(bits) = &self.0 else { return true };
        bits.get(usize::from(vlan / 64)).is_some_and(|word| word >> (vlan % 64) & 1 != 0)
    }
}

impl Default for VlanMode {
    fn default() -> VlanMode {
        VlanMode::Trunk(VlanSet::default())
    }
}

impl VlanMode {
    /// An access port in VLAN `tag`, of which only the low twelve bits count.
    pub fn access(tag: u16) -> VlanMode {
        VlanMode::Access(tag & VID_MASK)
    }

    /// A trunk for `vlans`, or for every VLAN if that is empty.
    pub fn trunk(vlans: &[u16]) -> VlanMode {
        if vlans.is_empty() {
            return VlanMode::default();
        }
        let mut bits = Box::new([0; 64]);
        for vlan in vlans.iter().filter(|&&vlan| vlan <= VID_MASK) {
            bits[usize::from(vlan / 64)] |= 1 << (vlan % 64);
        }
        VlanMode::Trunk(VlanSet(Some(bits)))
    }

    /// Whether frames of `vlan` may leave by the port.
    #[inline]
    pub fn carries(&self, vlan: u16) -> bool {
        match self {
            VlanMode::Access(tag) => *tag == vlan,
            VlanMode::Trunk(vlans) => vlans.contains(vlan),
        }
    }

    /// The VLAN of a frame that arrives with the ID `vid`, which is 0 if it has no tag.
    #[inline]
    pub(crate) fn admit(&self, vid: u16) -> Option<u16> {
        match self {
            VlanMode::Access(tag) => (vid == 0).then_some(*tag),
            VlanMode::Trunk(vlans) => vlans.contains(vid).then_some(vid),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_access_port_admits_only_frames_without_a_vlan_id() {
        let port = VlanMode::access(7);
        assert_eq!([0, 7, 8].map(|vid| port.admit(vid)), [Some(7), None, None]);
    }

    #[test]
    fn a_trunk_admits_its_vlans_and_an_empty_list_means_all() {
        let port = VlanMode::trunk(&[5, 4095, 5000]);
        assert_eq!([0, 5, 4095].map(|vid| port.admit(vid)), [None, Some(5), Some(4095)]);
        assert!(!port.carries(5000));
        assert!((0..4096).all(|vlan| VlanMode::trunk(&[]).carries(vlan)));
    }
}
