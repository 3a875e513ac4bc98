//! The `replay` port, which loops a capture file from memory.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, io};

use pcap_file::pcap::PcapParser;
use pcap_file::pcapng::{Block, PcapNgParser};
use pcap_file::{DataLink, PcapError};
use vswitch_packet::layout::flow_hash;
use vswitch_packet::{DropCounts, Egress, Frame, MAX_FRAME, Pool, next_batch};

use crate::{Device, Null, Receiver, Sender, Source};

const MAX_FILE: u64 = 1 << 30;
const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];

/// Why a capture file cannot be replayed.
#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    /// It cannot be read.
    #[error(transparent)]
    Read(#[from] io::Error),
    /// It is a device, a pipe or a folder, or too large.
    #[error("it is not a regular file of at most 1 GiB")]
    Unsuitable,
    /// It is not a capture file.
    #[error("it is not a whole pcap or pcapng file ({0})")]
    Format(#[from] PcapError),
    /// It holds something other than Ethernet.
    #[error("it holds {0:?} packets, not Ethernet frames")]
    NotEthernet(DataLink),
    /// One frame is too long.
    #[error("it holds a frame of {0} bytes, and the limit is {MAX_FRAME}")]
    FrameTooLong(usize),
    /// It holds nothing to replay.
    #[error("it holds no frames")]
    Empty,
}

/// Frames laid end to end.
#[derive(Default)]
struct Tape {
    bytes: Vec<u8>,
    ends: Vec<u32>,
    /// The frame at which its last player stopped.
    position: AtomicUsize,
}

/// Receives the frames of a capture file over and over, and discards what it is sent.
pub struct Replay {
    tapes: Vec<Arc<Tape>>,
}

impl Replay {
    /// Reads a pcap or pcapng file, and deals its flows out to at most `workers` queues.
    pub fn open(path: &Path, workers: usize) -> Result<Replay, ReplayError> {
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() || metadata.len() > MAX_FILE {
            return Err(ReplayError::Unsuitable);
        }
        Replay::parse(&fs::read(path)?, workers)
    }

    fn parse(file: &[u8], workers: usize) -> Result<Replay, ReplayError> {
        let mut tapes: Vec<Tape> = (0..workers).map(|_| Tape::default()).collect();
        let record = |frame: &[u8]| {
            if frame.len() > MAX_FRAME {
                return Err(ReplayError::FrameTooLong(frame.len()));
            }
            let tape = &mut tapes[flow_hash(frame) as usize % workers];
            tape.bytes.extend_from_slice(frame);
            tape.ends.push(tape.bytes.len() as u32);
            Ok(())
        };
        read_capture(file, record)?;
        tapes.retain(|tape| !tape.ends.is_empty());
        if tapes.is_empty() {
            return Err(ReplayError::Empty);
        }
        Ok(Replay { tapes: tapes.into_iter().map(Arc::new).collect() })
    }
}

/// Gives `record` each frame of a pcap or pcapng file, in order.
pub fn read_capture(
    file: &[u8],
    record: impl FnMut(&[u8]) -> Result<(), ReplayError>,
) -> Result<(), ReplayError> {
    if file.starts_with(&PCAPNG_MAGIC) { pcapng(file, record) } else { pcap(file, record) }
}

fn ethernet(link: DataLink) -> Result<(), ReplayError> {
    if link == DataLink::ETHERNET { Ok(()) } else { Err(ReplayError::NotEthernet(link)) }
}

fn pcap(
    file: &[u8],
    mut record: impl FnMut(&[u8]) -> Result<(), ReplayError>,
) -> Result<(), ReplayError> {
    let (mut rest, parser) = PcapParser::new(file)?;
    ethernet(parser.header().datalink)?;
    while !rest.is_empty() {
        let (after, packet) = parser.next_raw_packet(rest)?;
        record(&packet.data)?;
        rest = after;
    }
    Ok(())
}

fn pcapng(
    file: &[u8],
    mut record: impl FnMut(&[u8]) -> Result<(), ReplayError>,
) -> Result<(), ReplayError> {
    let (mut rest, mut parser) = PcapNgParser::new(file)?;
    while !rest.is_empty() {
        let (after, block) = parser.next_block(rest)?;
        match block {
            Block::InterfaceDescription(interface) => ethernet(interface.linktype)?,
            Block::EnhancedPacket(packet) => record(&packet.data)?,
            Block::SimplePacket(packet) => {
                record(&packet.data[..packet.data.len().min(packet.original_len as usize)])?;
            }
            _ => {}
        }
        rest = after;
    }
    Ok(())
}

impl Device for Replay {
    fn queues(&self) -> usize {
        self.tapes.len()
    }

    fn source(&self, queue: usize) -> Source {
        let tape = self.tapes[queue].clone();
        let next = tape.position.load(Ordering::Acquire);
        let batch_len = next_batch(tape.ends.len(), tape.bytes.len());
        Source::Polled(Box::new(Player { next, batch_len, tape }))
    }

    fn sender(&self, _worker: usize) -> Box<dyn Sender> {
        Box::new(Null)
    }

    fn egress(&self) -> Egress {
        Egress::ANYTHING
    }
}

struct Player {
    tape: Arc<Tape>,
    next: usize,
    batch_len: usize,
}

impl Receiver for Player {
    fn receive(&mut self, batch: &mut Vec<Frame>, pool: &mut Pool, _: &mut DropCounts) {
        let (Tape { bytes, ends, .. }, mut wanted) = (&*self.tape, self.batch_len);
        while wanted > 0 {
            let mut start = self.next.checked_sub(1).map_or(0, |before| ends[before] as usize);
            let run = &ends[self.next..ends.len().min(self.next + wanted)];
            batch.extend(run.iter().map(|&end| {
                pool.fill(&bytes[std::mem::replace(&mut start, end as usize)..end as usize])
            }));
            wanted -= run.len();
            self.next = (self.next + run.len()) % ends.len();
        }
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        self.tape.position.store(self.next, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(words: &[u32]) -> Vec<u8> {
        words.iter().flat_map(|word| word.to_le_bytes()).collect()
    }

    fn capture(link: u32, frames: &[&[u8]]) -> Vec<u8> {
        let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, link]);
        for frame in frames {
            file.extend(words(&[0, 0, frame.len() as u32, frame.len() as u32]));
            file.extend(*frame);
        }
        file
    }

    fn first_three(file: &[u8]) -> Vec<Vec<u8>> {
        let mut batch = Vec::new();
        let Source::Polled(mut player) = Replay::parse(file, 1).unwrap().source(0) else {
            panic!()
        };
        player.receive(&mut batch, &mut Pool::default(), &mut DropCounts::default());
        batch[..3].iter().map(|frame| frame.to_vec()).collect()
    }

    #[test]
    fn a_pcap_file_loops() {
        assert_eq!(first_three(&capture(1, &[b"one", b"two"])), [b"one", b"two", b"one"]);
    }

    #[test]
    fn a_pcapng_file_loops() {
        let section = [0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, u32::MAX, u32::MAX, 28];
        let interface = [1, 20, 1, 0, 20];
        let packet = [6, 36, 0, 0, 0, 3, 3, u32::from_le_bytes(*b"one\0"), 36];
        assert_eq!(first_three(&words(&[&section[..], &interface, &packet].concat())), [b"one"; 3]);
    }

    #[test]
    fn other_files_are_refused_with_the_cause() {
        let error = |file: &[u8]| Replay::parse(file, 1).err().unwrap().to_string();
        assert_eq!(error(&capture(1, &[])), "it holds no frames");
        assert_eq!(error(&capture(101, &[b"ip"])), "it holds RAW packets, not Ethernet frames");
        assert!(error(&capture(1, &[b"cut short"])[..45]).contains("not a whole pcap"));
        assert!(matches!(Replay::open("/dev/zero".as_ref(), 1), Err(ReplayError::Unsuitable)));
    }
}
