//! What DPDK's programs need, and `dpdk-testpmd`, which is both a traffic generator and a subject.

use std::fs;
use std::io::{Read, Write};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use socket2::{Domain, SockAddr, Socket, Type};
use vswitch_lab::{Host, PATIENCE, Process};

use crate::subjects::Program;

/// The program behind a [`Testpmd`].
pub const TESTPMD: Program = Program { name: "dpdk-testpmd", package: "dpdk-dev" };

const POOL_SIZE: &str = "/proc/sys/vm/nr_hugepages";
const PAGE_MIB: usize = 2;

/// Huge pages that are added to the machine's pool, and taken out again when this is dropped.
pub struct HugePages(usize);

impl HugePages {
    /// Adds so much memory, or fails.
    pub fn reserve(mib: usize) -> Result<Self> {
        let (before, wanted) = (Self::pool()?, mib.div_ceil(PAGE_MIB));
        Self::resize(before + wanted)?;
        let added = Self(Self::pool()?.saturating_sub(before));
        ensure!(
            added.0 >= wanted,
            "the machine has only {} of {mib} MiB for huge pages",
            added.0 * PAGE_MIB
        );
        Ok(added)
    }

    fn pool() -> Result<usize> {
        let text =
            fs::read_to_string(POOL_SIZE).with_context(|| format!("cannot read {POOL_SIZE}"))?;
        Ok(text.trim().parse()?)
    }

    fn resize(pages: usize) -> Result<()> {
        fs::write(POOL_SIZE, pages.to_string()).with_context(|| format!("cannot write {POOL_SIZE}"))
    }
}

impl Drop for HugePages {
    fn drop(&mut self) {
        if let Err(error) = Self::pool().and_then(|now| Self::resize(now.saturating_sub(self.0))) {
            eprintln!("{} huge pages stay reserved: {error:#}", self.0);
        }
    }
}

/// Has a host's DPDK programs keep their sockets in a folder of the lab, and not under `/var/run`.
pub fn confine(host: &Host) -> Result<()> {
    host.set_env("RUNTIME_DIRECTORY", host.dir().join(host.name()));
    host.sh("mkdir -p $RUNTIME_DIRECTORY")?;
    Ok(())
}

/// A `dpdk-testpmd` with two ports, on one core.
pub struct Testpmd {
    /// Its process.
    pub process: Process,
    telemetry: Socket,
    _pages: HugePages,
}

impl Testpmd {
    /// Starts it with these virtual devices and options, and waits until it forwards.
    pub fn start(host: &Host, core: usize, devices: [String; 2], options: &str) -> Result<Self> {
        const MEMORY_MIB: usize = 512;
        let pages = HugePages::reserve(MEMORY_MIB)?;
        confine(host)?;
        let [first, second] = devices;
        // Without a period for statistics, it would end at the end of its standard input.
        let process = host.start(&format!(
            "stdbuf -oL dpdk-testpmd --lcores 0@{core},1@{core} -m {MEMORY_MIB} --in-memory \
             --single-file-segments --no-pci --vdev {first} --vdev {second} -- \
             --rxd 1024 --txd 1024 --total-num-mbufs 16384 --stats-period 3600 {options}"
        ))?;
        process.until_logged("packet forwarding - ")?;
        let path = host.dir().join(host.name()).join("dpdk/rte/dpdk_telemetry.v2");
        let telemetry = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        telemetry.set_read_timeout(Some(PATIENCE))?;
        telemetry.connect(&SockAddr::unix(path)?).context("cannot reach testpmd's telemetry")?;
        let testpmd = Self { process, telemetry, _pages: pages };
        // It opens with a greeting.
        testpmd.read_message()?;
        Ok(testpmd)
    }

    /// How many frames a port, 0 or 1, has received and sent.
    pub fn port_counts(&self, port: u8) -> Result<[u64; 2]> {
        (&self.telemetry)
            .write_all(format!("/ethdev/stats,{port}").as_bytes())
            .context("testpmd hung up")?;
        let answer = self.read_message()?;
        let count = |key| answer["/ethdev/stats"][key].as_u64().context("testpmd gave no counters");
        Ok([count("ipackets")?, count("opackets")?])
    }

    fn read_message(&self) -> Result<Value> {
        let mut message = vec![0; 16 << 10];
        let len = (&self.telemetry).read(&mut message).context("testpmd does not answer")?;
        serde_json::from_slice(&message[..len]).context("testpmd's answer is not JSON")
    }
}
