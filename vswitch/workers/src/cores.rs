//! Which cores get a worker.

use std::str::FromStr;

use vswitch_link::MAX_WORKERS;

const MAX_AUTOMATIC: usize = 4;
const MAX_CORE: usize = 1023;

/// The choice of cores.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cores {
    /// The isolated cores if there are any, else up to four of the allowed ones, sparing the first.
    Auto,
    /// One worker that is not pinned.
    None,
    /// One worker on each of these.
    List(Vec<usize>),
}

/// Text that is no choice of cores.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CoreError {
    /// It cannot be read.
    #[error("expected auto, none, or cores from 0 to {MAX_CORE} such as 2,4-7")]
    Syntax,
    /// It names a core twice.
    #[error("core {0} is named twice")]
    Repeated(usize),
    /// It names too many.
    #[error("there can be at most {MAX_WORKERS} workers")]
    TooMany,
}

impl FromStr for Cores {
    type Err = CoreError;

    fn from_str(text: &str) -> Result<Cores, CoreError> {
        match text {
            "auto" => Ok(Cores::Auto),
            "none" => Ok(Cores::None),
            list => parse_list(list).map(Cores::List),
        }
    }
}

/// Reads a list in the kernel's form.
fn parse_list(text: &str) -> Result<Vec<usize>, CoreError> {
    let mut cores = Vec::new();
    for part in text.split(',') {
        let number = |text: &str| text.trim().parse().ok().filter(|&core| core <= MAX_CORE);
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = number(first).zip(number(last)).filter(|(first, last)| first <= last);
        let (first, last) = range.ok_or(CoreError::Syntax)?;
        for core in first..=last {
            if cores.contains(&core) {
                return Err(CoreError::Repeated(core));
            }
            cores.push(core);
        }
    }
    if cores.len() > MAX_WORKERS { Err(CoreError::TooMany) } else { Ok(cores) }
}

impl Cores {
    /// The core of each worker.
    pub(crate) fn resolve(&self) -> Vec<Option<usize>> {
        match self {
            Cores::None => vec![None],
            Cores::List(cores) => cores.iter().copied().map(Some).collect(),
            Cores::Auto => {
                let isolated = std::fs::read_to_string("/sys/devices/system/cpu/isolated");
                let mut isolated =
                    isolated.ok().and_then(|list| parse_list(&list).ok()).unwrap_or_default();
                // A container sees the host's isolated cores, but may not be allowed on them.
                isolated.retain(|&id| std::thread::spawn(move || pin(id)).join().unwrap_or(false));
                let allowed = core_affinity::get_core_ids().unwrap_or_default();
                automatic(&isolated, &allowed.iter().map(|core| core.id).collect::<Vec<_>>())
            }
        }
    }
}

/// Pins this thread, and says whether the kernel let it.
pub(crate) fn pin(id: usize) -> bool {
    core_affinity::set_for_current(core_affinity::CoreId { id })
}

/// The NUMA node of a core.
pub(crate) fn node(core: usize) -> Option<usize> {
    let mut entries = std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{core}")).ok()?;
    entries.find_map(|entry| entry.ok()?.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}

fn automatic(isolated: &[usize], allowed: &[usize]) -> Vec<Option<usize>> {
    match (isolated, allowed) {
        ([], [] | [_]) => vec![None],
        ([], [_, rest @ ..]) => rest.iter().take(MAX_AUTOMATIC).copied().map(Some).collect(),
        _ => isolated.iter().copied().map(Some).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_are_read_as_the_kernel_writes_them() {
        assert_eq!("1, 4-6\n".parse(), Ok(Cores::List(vec![1, 4, 5, 6])));
        assert_eq!("1,0-2".parse::<Cores>(), Err(CoreError::Repeated(1)));
        assert_eq!("0-300".parse::<Cores>(), Err(CoreError::TooMany));
        for text in ["", "3-1", "1,", "0x3", "1-99999999"] {
            assert_eq!(text.parse::<Cores>(), Err(CoreError::Syntax), "{text}");
        }
    }

    #[test]
    fn auto_prefers_isolated_cores_and_otherwise_spares_the_first() {
        assert_eq!(automatic(&[6, 7], &[0, 1]), [Some(6), Some(7)]);
        assert_eq!(automatic(&[], &[2, 3, 4, 5, 6, 7]), [3, 4, 5, 6].map(Some));
        assert_eq!(automatic(&[], &[0]), [None]);
    }
}
