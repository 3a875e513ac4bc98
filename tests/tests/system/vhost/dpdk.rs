//! Two hosts whose only way to each other is through testpmd.
//!
//! ```text
//! a:eth0 ── p1 :br0: v1 ── testpmd ── v2 :br1: p2 ── eth0:b
//! ```

use vswitch_lab::guest::Testpmd;
use vswitch_lab::{Host, Ping, Process, Traffic};

use super::*;

const PLAIN: Testpmd = Testpmd { sockets: ["v1", "v2"], device: "", queues: 1, options: "" };

struct Detour {
    a: Host,
    b: Host,
    switch: Switch,
    testpmd: Process,
    _lab: Lab,
}

impl Detour {
    fn new(kind: &str, testpmd: Testpmd, mtu: usize) -> Result<Self> {
        let lab = Lab::new()?;
        let [a, middle, b] = lab.hosts(["a", "middle", "b"])?;
        let switch = Switch::start(&middle)?;
        for (number, bridge, host) in [(1, "br0", &a), (2, "br1", &b)] {
            middle.cable(&format!("p{number}"), host, "eth0")?;
            host.sh(&format!("ip link set eth0 mtu {mtu}"))?;
            host.address("eth0", &format!("10.0.0.{number}/24"))?;
            switch.cli(&format!("bridge add {bridge}"))?;
            switch.cli(&format!("port add {bridge} p{number} --mtu {mtu}"))?;
            add_port(&switch, bridge, &format!("v{number}"), &format!("--type {kind}"))?;
        }
        Ok(Self { testpmd: testpmd.start(&middle)?, a, b, switch, _lab: lab })
    }

    /// Testpmd takes no offloads, so `b` checks sums and segments that the switch has made.
    fn assert_carries_traffic(&self) -> Result<()> {
        self.a.reach("10.0.0.2")?;
        let traffic = Traffic::new(&self.a, &self.b, "10.0.0.2:80")?;
        assert_eq!(traffic.udp(100, 200)?, Vec::from_iter(0..100));
        traffic.tcp(4 * MIB)?;
        self.testpmd.check_running()
    }

    fn detail(&self, name: &str) -> Result<String> {
        Ok(show(&self.switch, "v1")?["details"][name].as_str().unwrap_or_default().to_owned())
    }
}

#[test]
fn each_of_the_drivers_paths_carries_traffic() -> Result<()> {
    let _core = BUSY_CORE.lock();
    for (rings, packed) in [("split", 0), ("packed", 1)] {
        for (mergeable, in_order) in [(1, 1), (1, 0), (0, 1)] {
            let device = &format!("packed_vq={packed},mrg_rxbuf={mergeable},in_order={in_order}");
            let detour = Detour::new("vhost-user", Testpmd { device, ..PLAIN }, 1500)?;
            detour.assert_carries_traffic()?;
            assert_eq!(detour.detail("rings")?, rings);
            assert_eq!(detour.detail("features")?.contains("mergeable"), mergeable == 1);
        }
    }
    Ok(())
}

#[test]
fn jumbo_frames_go_in_merged_buffers_and_return_in_indirect_ones() -> Result<()> {
    let _core = BUSY_CORE.lock();
    let options = "--max-pkt-len 9018 --enable-scatter --tx-offloads 0x8000";
    for device in ["packed_vq=0,in_order=0", "packed_vq=1,in_order=0"] {
        let detour = Detour::new("vhost-user", Testpmd { device, options, ..PLAIN }, 9000)?;
        detour.assert_carries_traffic()?;
        let jumbo = Ping { payload: 8972, whole: true, ..Ping::default() };
        assert_eq!(jumbo.send(&detour.a, "10.0.0.2")?.len(), 5, "{device}");
    }
    Ok(())
}

#[test]
fn flows_stay_in_order_over_four_queues() -> Result<()> {
    let _core = BUSY_CORE.lock();
    let detour = Detour::new("vhost-user", Testpmd { queues: 4, ..PLAIN }, 1500)?;
    detour.assert_carries_traffic()?;
    assert_eq!(detour.detail("queue_pairs")?, "4");
    for port in 1000..1016 {
        let traffic = Traffic::new(&detour.a, &detour.b, &format!("10.0.0.2:{port}"))?;
        assert_eq!(traffic.udp(100, 64)?, Vec::from_iter(0..100));
    }
    Ok(())
}

#[test]
fn testpmd_as_the_server_outlives_a_killed_switch() -> Result<()> {
    let _core = BUSY_CORE.lock();
    for device in ["server=1,packed_vq=0", "server=1,packed_vq=1"] {
        let mut detour = Detour::new("vhost-user-client", Testpmd { device, ..PLAIN }, 1500)?;
        detour.assert_carries_traffic()?;
        detour.switch.restart()?;
        detour.assert_carries_traffic()?;
    }
    Ok(())
}
