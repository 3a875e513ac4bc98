//! The settings of the interface itself: its queues, promiscuous mode and VLAN stripping.

use std::io;

use socket2::{Domain, Socket, Type};

use super::error::{XdpError, during};
use crate::MAX_QUEUES;
use crate::sys::{self, Ethtool};

/// XDP is not told of a tag that the NIC has taken out of a frame.
const STRIPPING: [&[u8]; 2] = [b"rx-vlan-hw-parse\0", b"rx-vlan-stag-hw-parse\0"];
const FEATURE_NAME_WORDS: usize = 8;

/// An interface's queues: the kernel's `struct ethtool_channels`. A combined one goes both ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channels {
    most: Counts,
    now: Counts,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Counts {
    receive: u32,
    send: u32,
    other: u32,
    combined: u32,
}

impl Channels {
    pub fn receiving(&self) -> usize {
        self.now.combined as usize + self.now.receive as usize
    }

    pub fn sending(&self) -> usize {
        self.now.combined as usize + self.now.send as usize
    }

    /// The same interface with this many receive queues.
    pub fn resized(&self, wanted: usize) -> Result<Channels, XdpError> {
        let Channels { most, now } = *self;
        let (count, none) = (wanted as u32, Counts { other: now.other, ..Counts::default() });
        let now = if wanted == self.receiving() {
            now
        } else if count <= most.combined {
            Counts { combined: count, ..none }
        } else if count <= most.receive {
            Counts { receive: count, send: count.min(most.send), ..none }
        } else {
            let most = MAX_QUEUES.min(most.combined.max(most.receive) as usize);
            return Err(XdpError::TooManyQueues { wanted, most });
        };
        Ok(Channels { most, now })
    }
}

/// A hold on an interface. Dropping it ends promiscuous mode and lets the NIC strip tags again.
pub struct Nic {
    /// A packet socket that receives nothing.
    socket: Socket,
    pub index: u32,
    /// The numbers of the features that have been turned off.
    turned_off: Vec<usize>,
}

impl Nic {
    pub fn new(index: u32) -> Result<Nic, XdpError> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None);
        Ok(Nic {
            socket: socket.map_err(during("open a packet socket"))?,
            index,
            turned_off: vec![],
        })
    }

    fn ask(&self, command: Ethtool, arguments: &[u32]) -> io::Result<Vec<u32>> {
        sys::ethtool(&self.socket, self.index, command, arguments)
    }

    /// Its queues, if its driver tells.
    pub fn channels(&self) -> Option<Channels> {
        let words = self.ask(Ethtool::Channels, &[]).ok()?;
        let [most, now] = std::array::from_fn(|half| {
            let [receive, send, other, combined] = words.as_chunks().0[half];
            Counts { receive, send, other, combined }
        });
        Some(Channels { most, now }).filter(|channels| channels.receiving() != 0)
    }

    pub fn set_channels(&self, Channels { most, now }: Channels) -> io::Result<()> {
        let words = [most, now].map(|it| [it.receive, it.send, it.other, it.combined]);
        self.ask(Ethtool::SetChannels, words.as_flattened()).map(drop)
    }

    /// Has it deliver every frame, with its tags as far as it can.
    pub fn take_over(&mut self) -> Result<(), XdpError> {
        sys::hold_promiscuous(&self.socket, self.index).map_err(during("be promiscuous"))?;
        self.turned_off = self.stripping().map_err(during("list the interface's features"))?;
        self.set_features(&self.turned_off, false).map_err(during("turn off VLAN stripping"))
    }

    pub fn strips_tags(&self) -> bool {
        self.stripping().is_ok_and(|features| !features.is_empty())
    }

    /// The numbers of the features that strip tags and are on.
    fn stripping(&self) -> io::Result<Vec<usize>> {
        let names = self.ask(Ethtool::FeatureNames, &[])?;
        // Each 32 features have four words: changeable, requested, active, and never changed.
        let states = self.ask(Ethtool::Features, &[names[1].div_ceil(32)])?;
        let is_on = |feature: usize| states[1 + feature / 32 * 4 + 2] >> (feature % 32) & 1 != 0;
        let strips = |name: &[u32]| {
            let name: Vec<_> = name.iter().flat_map(|word| word.to_ne_bytes()).collect();
            STRIPPING.iter().any(|known| name.starts_with(known))
        };
        let features = names[2..].chunks(FEATURE_NAME_WORDS).take(names[1] as usize).enumerate();
        Ok(features.filter(|&(it, name)| strips(name) && is_on(it)).map(|(it, _)| it).collect())
    }

    /// Features that the driver holds fixed stay as they are.
    fn set_features(&self, features: &[usize], on: bool) -> io::Result<()> {
        if features.is_empty() {
            return Ok(());
        }
        // Each 32 features have two words: which are meant, and what they are to be.
        let blocks = self.ask(Ethtool::Features, &[0])?[0];
        let mut words = vec![0; 1 + 2 * blocks as usize];
        words[0] = blocks;
        for feature in features {
            words[1 + feature / 32 * 2] |= 1 << (feature % 32);
            words[2 + feature / 32 * 2] |= u32::from(on) << (feature % 32);
        }
        self.ask(Ethtool::SetFeatures, &words).map(drop)
    }
}

impl Drop for Nic {
    fn drop(&mut self) {
        // This fails when the interface is gone, and then there is nothing to undo.
        let _ = self.set_features(&self.turned_off, true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(receive: u32, send: u32, combined: u32) -> Counts {
        Counts { receive, send, other: 1, combined }
    }

    #[test]
    fn queues_are_combined_where_the_nic_has_such() {
        let nic = Channels { most: counts(4, 4, 16), now: counts(2, 0, 8) };
        assert_eq!((nic.receiving(), nic.sending()), (10, 8));
        assert_eq!(nic.resized(10).unwrap(), nic);
        assert_eq!(nic.resized(3).unwrap().now, counts(0, 0, 3));
        assert!(matches!(nic.resized(17), Err(XdpError::TooManyQueues { most: 16, .. })));
    }

    #[test]
    fn separate_send_queues_follow_as_far_as_they_can() {
        let nic = Channels { most: counts(8, 2, 0), now: counts(1, 1, 0) };
        assert_eq!(nic.resized(4).unwrap().now, counts(4, 2, 0));
    }
}
