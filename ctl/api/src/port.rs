//! Ports.

use std::path::PathBuf;

choices! {
    /// What is behind a port.
    #[derive(Default)]
    pub enum PortType {
        /// An existing interface, such as a NIC or a veth.
        #[default]
        System,
        /// A TAP device, which is made if it is missing.
        Tap,
        /// An existing interface, taken over through AF_XDP.
        Afxdp,
        /// A virtual machine or container, which connects to the socket that the switch makes.
        VhostUser,
        /// The same, where the guest makes the socket.
        VhostUserClient,
        /// A patch port of another bridge, its peer.
        Patch,
        /// A capture file, which is received over and over.
        Replay,
        /// Nothing: frames are counted and discarded.
        Null,
        /// One VNI of a network.
        Overlay,
        /// The bridge's host interface, which comes and goes with the bridge.
        #[value(skip)]
        Internal,
    }

    /// A setting with two states.
    pub enum Toggle {
        /// In use.
        On,
        /// Not in use.
        Off,
    }

    /// How an afxdp port gets its frames from the driver.
    #[derive(Default)]
    pub enum XdpMode {
        /// The first of the others that the interface has.
        #[default]
        Auto,
        /// The NIC writes them into the port's memory.
        ZeroCopy,
        /// The driver copies them there.
        Copy,
        /// The kernel's stack copies them, for a driver without XDP.
        Generic,
    }

    /// Whether a port can carry frames.
    #[derive(Default)]
    pub enum PortState {
        /// It can.
        Up,
        /// Its device is down, or has no carrier or no guest.
        Down,
        /// Its device, file or peer is missing. It is taken up when that returns.
        #[default]
        Absent,
    }
}

parameters! {
    /// Adds a port to a bridge.
    pub struct PortAdd {
        /// The bridge.
        pub bridge: String,
        /// The port's name, which is also that of its device.
        pub port: String,
        /// What is behind it.
        #[arg(long = "type", value_name = "TYPE", value_enum, default_value_t)]
        #[serde(default, rename = "type")]
        pub kind: PortType,
        /// Its number in rules, from 1 to 65279. By default, the lowest that is free.
        #[arg(long, value_name = "N")]
        pub number: Option<u32>,
        /// Makes it an access port of this VLAN.
        #[arg(long, value_name = "VLAN")]
        pub tag: Option<u16>,
        /// Makes it a trunk of only these VLANs.
        #[arg(long, value_name = "VLANS", value_delimiter = ',')]
        pub trunks: Option<Vec<u16>>,
        /// Whether it passes super-frames and pending checksums. On by default.
        #[arg(long)]
        pub offloads: Option<Toggle>,
        /// Sets the MTU of its device.
        #[arg(long, value_name = "BYTES")]
        pub mtu: Option<u32>,
        /// Keeps receive queues on the workers of these cores. The others move with the load.
        #[arg(long, value_name = "QUEUE:CORE", value_delimiter = ',')]
        pub pin: Option<Vec<String>>,
        /// Of a replay port: the pcap or pcapng file. Of a vhost-user port: the socket.
        #[arg(long)]
        pub path: Option<PathBuf>,
        /// Of a vhost-user port: the most queue pairs, 16 by default. Of an afxdp port: its queues.
        #[arg(long, value_name = "N")]
        pub queues: Option<usize>,
        /// Of an afxdp port: how it gets its frames.
        #[arg(long, value_name = "MODE")]
        pub xdp_mode: Option<XdpMode>,
        /// Of an afxdp port: whether workers drive the NIC, in place of interrupts. Off by default.
        #[arg(long)]
        pub busy_poll: Option<Toggle>,
        /// Of a patch port: the other end, which may be added later.
        #[arg(long, value_name = "PORT")]
        pub peer: Option<String>,
        /// Of an overlay port: the network.
        #[arg(long, value_name = "NET")]
        pub network: Option<String>,
        /// Of an overlay port: the VNI. 0 by default.
        #[arg(long, value_name = "N")]
        pub vni: Option<u32>,
        /// Of an overlay port: the application that routes its frames. 0, the ring, by default.
        #[arg(long, value_name = "N")]
        pub application: Option<u8>,
        /// Of an overlay port: the group ID to which floods are routed, in place of Bounded Flood.
        #[arg(long, value_name = "ID")]
        pub flood_to: Option<String>,
    }

    /// Changes a port. A tag replaces its trunks, and trunks its tag.
    pub struct PortSet {
        /// The bridge.
        pub bridge: String,
        /// The port.
        pub port: String,
        /// Makes it an access port of this VLAN.
        #[arg(long, value_name = "VLAN")]
        pub tag: Option<u16>,
        /// Makes it a trunk of these VLANs, or of all if none is named.
        #[arg(long, value_name = "VLANS", value_delimiter = ',', num_args = 0..=1)]
        pub trunks: Option<Vec<u16>>,
        /// Whether it passes super-frames and pending checksums.
        #[arg(long)]
        pub offloads: Option<Toggle>,
        /// Sets the MTU of its device.
        #[arg(long, value_name = "BYTES")]
        pub mtu: Option<u32>,
        /// Keeps receive queues on the workers of these cores, or frees all if none is named.
        #[arg(long, value_name = "QUEUE:CORE", value_delimiter = ',', num_args = 0..=1)]
        pub pin: Option<Vec<String>>,
    }

    /// Removes a port. Rules that name its number stay.
    pub struct PortDel {
        /// The bridge.
        pub bridge: String,
        /// The port.
        pub port: String,
    }

    /// Shows a port, with its counters.
    pub struct PortShow {
        /// The bridge.
        pub bridge: String,
        /// The port.
        pub port: String,
    }

    /// Lists ports, with their counters.
    pub struct PortList {
        /// Only those of this bridge.
        pub bridge: Option<String>,
    }
}

reports! {
    /// A new port.
    pub struct PortAdded {
        /// Its number in rules.
        pub number: u32,
    }

    /// A port. In its counters, a super-frame is one packet.
    pub struct PortReport {
        /// Its bridge.
        pub bridge: String,
        /// Its name.
        pub name: String,
        /// Its number in rules. That of the host interface, `LOCAL`, is 65534.
        pub number: u32,
        /// What is behind it.
        #[serde(rename = "type")]
        pub kind: PortType,
        /// The settings that belong to its type, by their names in `port.add`.
        pub options: std::collections::BTreeMap<String, String>,
        /// How its device works at present, such as the `mode` of an afxdp port.
        #[serde(default)]
        pub details: std::collections::BTreeMap<String, String>,
        /// The queues that are kept on a core, each as `QUEUE:CORE`.
        #[serde(default)]
        pub pin: Vec<String>,
        /// Whether it can carry frames.
        pub state: PortState,
        /// What is wrong with it.
        pub error: Option<String>,
        /// Its VLAN, if it is an access port.
        pub tag: Option<u16>,
        /// Its VLANs, if it is a trunk of only some.
        pub trunks: Vec<u16>,
        /// Whether it passes super-frames and pending checksums.
        pub offloads: bool,
        /// Its device's address.
        pub mac: Option<String>,
        /// Its device's MTU.
        pub mtu: Option<u32>,
        /// Frames that came in.
        pub rx_packets: u64,
        /// Their bytes.
        pub rx_bytes: u64,
        /// Frames that came in and went nowhere, or that the kernel's queue had no room for.
        pub rx_dropped: u64,
        /// Frames that went out.
        pub tx_packets: u64,
        /// Their bytes.
        pub tx_bytes: u64,
        /// Frames that were to go out and could not.
        pub tx_dropped: u64,
    }
}
