//! A Linux guest, which echoes what a host sends it.
//!
//! ```text
//! a:eth0 ── p1 :br0: vm ── eth0:guest
//! ```

use std::io::{Read, Write};
use std::net::TcpStream;

use vswitch_lab::guest::{Linux, Nic};
use vswitch_lab::{Host, PATIENCE};

use super::*;

const CONNECTING: Nic = Nic { socket: "path=vm,reconnect=1", queues: 1, device: "" };

struct Hosted {
    a: Host,
    guest: Linux,
    switch: Switch,
    _lab: Lab,
}

impl Hosted {
    fn new(port_options: &str, nic: Nic) -> Result<Self> {
        let lab = Lab::new()?;
        let [a, middle] = lab.hosts(["a", "middle"])?;
        middle.cable("p1", &a, "eth0")?;
        a.address("eth0", "10.0.0.1/24")?;
        a.address("eth0", "fd00::1/64")?;
        let switch = Switch::start(&middle)?;
        switch.configure("bridge add br0 \n port add br0 p1")?;
        add_port(&switch, "br0", "vm", port_options)?;
        let mut hosted = Self { guest: Linux::boot(&middle, nic)?, a, switch, _lab: lab };
        hosted.guest.sh("nc -ll -p 7 -e dd bs=64k 2>/dev/null &")?;
        hosted.bring_up()?;
        Ok(hosted)
    }

    fn bring_up(&mut self) -> Result<()> {
        self.guest.sh("echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad; ip link set eth0 up")?;
        self.guest.sh("ip addr add 10.0.0.2/24 dev eth0; ip addr add fd00::2/64 dev eth0")?;
        self.a.reach("10.0.0.2")?;
        assert_says!(self.guest.sh("ping -A -c5 10.0.0.1")?, "5 packets received");
        Ok(())
    }

    fn call(&self, address: &str) -> Result<TcpStream> {
        let connect = || Ok(self.a.enter(|| TcpStream::connect((address, 7)))?.ok());
        let stream = until("the guest to listen", connect)?;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Ok(stream)
    }

    /// Has TCP echoed over both IPs. Says whether super-frames went to the guest, and came from it.
    fn exchange(&mut self) -> Result<(bool, bool)> {
        for address in ["10.0.0.2", "fd00::2"] {
            assert_echoes(&self.call(address)?, MIB);
        }
        let errors = self.guest.sh("awk '/^Tcp: [0-9]/ {print $NF}' /proc/net/snmp")?;
        assert_eq!(errors, "0", "the guest saw wrong checksums");
        let port = show(&self.switch, "vm")?;
        assert_eq!(port["error"], Value::Null);
        let mean_len = |bytes, packets| number(&port[bytes]) / number(&port[packets]);
        Ok((mean_len("tx_bytes", "tx_packets") > 1514, mean_len("rx_bytes", "rx_packets") > 1514))
    }

    /// The switch is killed while a connection is busy.
    fn assert_outlives_a_restart(&mut self) -> Result<()> {
        let (stream, before) =
            (self.call("10.0.0.2")?, number(&show(&self.switch, "vm")?["rx_bytes"]));
        std::thread::scope(|scope| {
            scope.spawn(|| assert_echoes(&stream, 8 * MIB));
            until("the echo to begin", || {
                Ok((number(&show(&self.switch, "vm")?["rx_bytes"]) > before + 200_000)
                    .then_some(()))
            })?;
            self.switch.restart()
        })?;
        assert_echoes(&stream, MIB);
        Ok(())
    }
}

fn assert_echoes(mut stream: &TcpStream, len: usize) {
    let (mut sent, mut echo) = (vec![0; len], vec![0; len]);
    fastrand::Rng::with_seed(len as u64).fill(&mut sent);
    std::thread::scope(|scope| {
        let (mut writer, sent) = (stream, &sent);
        scope.spawn(move || writer.write_all(sent).unwrap());
        stream.read_exact(&mut echo).unwrap();
    });
    assert!(sent == echo, "the echo differs");
}

#[test]
fn a_guest_with_split_rings_offloads_and_outlives_a_killed_switch() -> Result<()> {
    let _core = BUSY_CORE.lock();
    let mut hosted = Hosted::new("--type vhost-user", CONNECTING)?;
    assert_says!(hosted.switch.cli("port show br0 vm")?, "split", "host-tso", "guest-tso");
    assert_eq!(hosted.exchange()?, (true, true));
    hosted.assert_outlives_a_restart()
}

#[test]
fn a_listening_guest_with_two_packed_queues_offloads_and_outlives_a_killed_switch() -> Result<()> {
    let _core = BUSY_CORE.lock();
    let nic = Nic { socket: "path=vm,server=on", queues: 2, device: "packed=on,mq=on" };
    let mut hosted = Hosted::new("--type vhost-user-client", nic)?;
    let details = &show(&hosted.switch, "vm")?["details"];
    assert_eq!((&details["rings"], &details["queue_pairs"]), (&json!("packed"), &json!("2")));
    assert_eq!(hosted.exchange()?, (true, true));
    hosted.assert_outlives_a_restart()
}

#[test]
fn a_legacy_guest_without_offloads_gets_finished_frames_and_can_reset_its_device() -> Result<()> {
    let _core = BUSY_CORE.lock();
    let device = "disable-modern=on,mrg_rxbuf=off,event_idx=off,csum=off,host_tso4=off,\
                  host_tso6=off,host_ecn=off,guest_csum=off,guest_tso4=off,guest_tso6=off,guest_ecn=off";
    let mut hosted = Hosted::new("--type vhost-user", Nic { device, ..CONNECTING })?;
    assert_eq!(hosted.exchange()?, (false, false));
    hosted.guest.sh("echo virtio0 >/sys/bus/virtio/drivers/virtio_net/unbind")?;
    until_state(&hosted.switch, "vm", "down")?;
    hosted.guest.sh("echo virtio0 >/sys/bus/virtio/drivers/virtio_net/bind")?;
    hosted.bring_up()
}
