//! A race's messages. Each is a kind, a node and a number, in 13 bytes.

use vswitch_link::NodeId;

/// Ranks are sent in hundredths.
const SCALE: f64 = 100.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Slip {
    /// One runner of a round. `holder` is the path that the source's frames take.
    Probe {
        round: u32,
        holder: NodeId,
    },
    /// The path that they should take.
    Winner {
        path: NodeId,
        rank: f64,
    },
    RunnerUp {
        path: NodeId,
        rank: f64,
    },
}

impl Slip {
    pub fn parse(bytes: &[u8]) -> Option<Slip> {
        let (kind, rest) = bytes.split_first()?;
        let (node, number) = rest.split_first_chunk()?;
        let (path, number) =
            (NodeId(u64::from_be_bytes(*node)), u32::from_be_bytes(number.try_into().ok()?));
        let rank = f64::from(number) / SCALE;
        match kind {
            0 => Some(Slip::Probe { round: number, holder: path }),
            1 => Some(Slip::Winner { path, rank }),
            2 => Some(Slip::RunnerUp { path, rank }),
            _ => None,
        }
    }

    pub fn bytes(self) -> Vec<u8> {
        let (kind, node, number) = match self {
            Slip::Probe { round, holder } => (0, holder, round),
            Slip::Winner { path, rank } => (1, path, (rank * SCALE).round() as u32),
            Slip::RunnerUp { path, rank } => (2, path, (rank * SCALE).round() as u32),
        };
        [&[kind][..], &node.0.to_be_bytes(), &number.to_be_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_has_the_documented_bytes_and_no_other_length() {
        let bytes = [1, 0, 0, 0, 0, 0, 0, 0, 7, 0, 0, 0, 125];
        let slip = Slip::Winner { path: NodeId(7), rank: 1.25 };
        assert_eq!((slip.bytes(), Slip::parse(&bytes)), (bytes.to_vec(), Some(slip)));
        assert!((0..13).all(|len| Slip::parse(&bytes[..len]).is_none()));
        assert_eq!(Slip::parse(&[&bytes[..], &[0]].concat()), None);
    }
}
