//! DPDK's testpmd, with virtio-user devices in ordinary pages.

use crate::error::Result;
use crate::{Host, Process, allowed_cores};

/// How to run a testpmd that passes frames between two devices. It polls, so keep it short-lived.
#[derive(Clone, Copy, Debug)]
pub struct Testpmd<'a> {
    /// The devices' sockets, in the lab's folder.
    pub sockets: [&'a str; 2],
    /// Settings of both devices, such as `packed_vq=1,server=1`.
    pub device: &'a str,
    /// The queue pairs of each.
    pub queues: usize,
    /// Further options of testpmd itself.
    pub options: &'a str,
}

impl Testpmd<'_> {
    /// Starts it, and waits until it forwards.
    pub fn start(&self, host: &Host) -> Result<Process> {
        let Testpmd { sockets, device, queues, options } = *self;
        let cores: Vec<_> = allowed_cores()?.iter().map(usize::to_string).collect();
        let devices = [0, 1].map(|index| {
            let path = host.dir().join(sockets[index]);
            let path = path.display();
            format!(
                "--vdev net_virtio_user{index},path={path},queues={queues},queue_size=1024,{device}"
            )
        });
        host.set_env("RUNTIME_DIRECTORY", host.dir());
        // Without a period for statistics, it would exit at the end of its input.
        let process = host.start(&format!(
            "stdbuf -oL dpdk-testpmd --lcores '(0,1)@({})' --no-pci --no-huge -m 256 --no-shconf \
             --no-telemetry {} -- --no-mlockall --total-num-mbufs 16384 --rxq {queues} \
             --txq {queues} --rxd 1024 --txd 1024 --no-flush-rx --stats-period 60 {options}",
            cores.join(","),
            devices.join(" "),
        ))?;
        process.until_logged("Port statistics")?;
        Ok(process)
    }
}
