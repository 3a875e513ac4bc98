//! Which cores a switch is given.

use std::cmp::Reverse;
use std::fs;
use std::sync::OnceLock;

use anyhow::Result;

/// The cores that may be used. Those that devices interrupt least come last, as a server's workers
/// are kept from its disks' interrupts. The order holds for the whole run.
pub fn quietest_last() -> Result<&'static [usize]> {
    static CORES: OnceLock<Vec<usize>> = OnceLock::new();
    let mut cores = vswitch_lab::allowed_cores()?;
    Ok(CORES.get_or_init(|| {
        // A container may hide the file.
        let table = fs::read_to_string("/proc/interrupts").unwrap_or_default();
        cores.sort_by_key(|&core| Reverse(device_interrupts(&table, core)));
        cores
    }))
}

/// Devices' lines start with a number, and those of timers and the like with letters.
fn device_interrupts(table: &str, core: usize) -> u64 {
    let (mut lines, name) = (table.lines().map(str::split_whitespace), format!("CPU{core}"));
    let Some(column) = lines.next().and_then(|mut heads| heads.position(|it| it == name)) else {
        return 0;
    };
    let count = |mut line: std::str::SplitWhitespace| {
        line.next()?.strip_suffix(':')?.parse::<u32>().ok()?;
        line.nth(column)?.parse::<u64>().ok()
    };
    lines.filter_map(count).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_devices_count_and_a_core_may_be_offline() {
        let table =
            "  CPU0 CPU2\n 28: 1 20 PCI-MSIX disk\n 29: 3 400 PCI-MSIX nic\nLOC: 9999 5 timer\n";
        assert_eq!([0, 1, 2].map(|core| device_interrupts(table, core)), [4, 0, 420]);
    }
}
