//! The receive queues of a port that an operator keeps on certain cores.

use std::collections::BTreeMap;
use std::str::FromStr;

use vswitch_ports::MAX_QUEUES;

/// For some of a port's queues, a core. It is written as Open vSwitch's `pmd-rxq-affinity` is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pins(pub BTreeMap<usize, usize>);

/// Text that is no list of pins.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PinError {
    /// A pair, of which this is the start, cannot be read.
    #[error("{0:?} is not QUEUE:CORE, with a queue below {MAX_QUEUES}")]
    Syntax(String),
    /// It names a queue twice.
    #[error("queue {0} is named twice")]
    Repeated(usize),
}

impl Pins {
    /// Each as `QUEUE:CORE`.
    pub fn pairs(&self) -> Vec<String> {
        self.0.iter().map(|(queue, core)| format!("{queue}:{core}")).collect()
    }
}

impl FromStr for Pins {
    type Err = PinError;

    fn from_str(text: &str) -> Result<Pins, PinError> {
        let mut pins = BTreeMap::new();
        for pair in text.split(',').filter(|_| !text.is_empty()) {
            let number = |text: &str| text.trim().parse::<usize>().ok();
            let numbers = pair.split_once(':').and_then(|(a, b)| number(a).zip(number(b)));
            let Some((queue @ ..MAX_QUEUES, core)) = numbers else {
                return Err(PinError::Syntax(pair.chars().take(40).collect()));
            };
            if pins.insert(queue, core).is_some() {
                return Err(PinError::Repeated(queue));
            }
        }
        Ok(Pins(pins))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pins_read_back_and_faults_are_named() {
        let read = |text: &str| text.parse::<Pins>().map(|pins| pins.pairs().join(","));
        assert_eq!(read("3:1, 0:7"), Ok("0:7,3:1".to_owned()));
        assert_eq!(read(""), Ok(String::new()));
        assert_eq!(read("1:2,1:3"), Err(PinError::Repeated(1)));
        for text in ["1", "1:", "256:0", "0:1,", "-1:0"] {
            assert!(matches!(read(text), Err(PinError::Syntax(_))), "{text}");
        }
    }
}
