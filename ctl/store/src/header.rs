//! The start of the file: redb's header and the seal after it.
//!
//! Only this module knows redb's own layout, which its file format 3 fixes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use redb::StorageBackend;

use crate::{FORMAT, Fault};

/// The store's file, or a test's stand-in for it.
pub type Disk = Arc<dyn StorageBackend>;

const FLAGS: usize = 9;
const PAGE_SIZE: usize = 12;
const REGION_HEADER_PAGES: usize = 16;
const REGION_DATA_PAGES: usize = 20;
const FULL_REGIONS: usize = 24;
const LAST_REGION_DATA_PAGES: usize = 28;
const COMMIT_SLOTS: [Range<usize>; 2] = [64..192, 192..320];
const MAGIC: usize = 320;
const VERSION: usize = 328;
const CHECKSUM: usize = 332;
const LEN: usize = 336;

const FLAG_CURRENT_SLOT: u8 = 1;
const FLAG_NEEDS_RECOVERY: u8 = 2;
const MAGIC_BYTES: &[u8] = b"vswitch\0";
/// redb makes no larger region, but sizes its page maps by what the header says, unchecked.
const MAX_REGION_PAGES: u32 = 1 << 20;

/// The header and its seal. It selects one commit, and so stands for a state of the store.
#[derive(Clone, Debug)]
pub struct Header([u8; LEN]);

impl Header {
    /// Seals redb's header, if `bytes` has the length of one.
    pub fn seal(bytes: &[u8], format: u32) -> Option<Self> {
        let mut sealed = [bytes, MAGIC_BYTES, &format.to_le_bytes()].concat();
        sealed.extend(crc32c::crc32c(&sealed).to_le_bytes());
        sealed.try_into().ok().map(Self)
    }

    /// Reads the header, and checks its seal, its format and the file's length.
    pub fn read(disk: &Disk) -> Result<Self, Fault> {
        let len = disk.len()?;
        if len == 0 {
            return Err(Fault::damaged("it is empty"));
        } else if len < LEN as u64 {
            return Err(Fault::damaged(format!("it is truncated to {len} bytes")));
        }
        let mut header = Self([0; LEN]);
        disk.read(0, &mut header.0)?;
        header.check_seal()?;
        if header.field(REGION_DATA_PAGES) > MAX_REGION_PAGES {
            return Err(Fault::damaged("its header states an impossible region size"));
        }
        match header.file_len() {
            full if u128::from(len) < full => {
                Err(Fault::damaged(format!("it is truncated to {len} of {full} bytes")))
            }
            _ => Ok(header),
        }
    }

    /// Puts this header at the start of the file, with one write inside one sector.
    pub fn write(&self, disk: &Disk) -> io::Result<()> {
        disk.write(0, &self.0)
    }

    /// A header that makes redb verify every page of the current commit before it uses any.
    ///
    /// redb trusts a file that was written in two phases and closed cleanly, and on a damaged one
    /// may follow wild page numbers. This header claims a crash after a one-phase commit, and has
    /// the current commit in both slots, so that there is no older one to return to.
    pub fn distrusting(&self) -> Vec<u8> {
        let mut bytes = self.0[..MAGIC].to_vec();
        let current = usize::from(bytes[FLAGS] & FLAG_CURRENT_SLOT);
        bytes.copy_within(COMMIT_SLOTS[current].clone(), COMMIT_SLOTS[1 - current].start);
        bytes[FLAGS] = FLAG_NEEDS_RECOVERY;
        bytes
    }

    fn check_seal(&self) -> Result<(), Fault> {
        if &self.0[MAGIC..VERSION] != MAGIC_BYTES {
            return Err(Fault::damaged("it does not begin like a vswitch database"));
        }
        if self.field(CHECKSUM) != crc32c::crc32c(&self.0[..CHECKSUM]) {
            return Err(Fault::damaged("its header fails its checksum"));
        }
        match self.field(VERSION) {
            ..=FORMAT => Ok(()),
            newer => Err(Fault::NewerFormat(newer)),
        }
    }

    /// The least length of the file: this header's page, then the regions.
    fn file_len(&self) -> u128 {
        let field = |offset| u128::from(self.field(offset));
        let region = |pages| if pages == 0 { 0 } else { field(REGION_HEADER_PAGES) + pages };
        let full = field(FULL_REGIONS) * region(field(REGION_DATA_PAGES));
        (1 + full + region(field(LAST_REGION_DATA_PAGES))) * field(PAGE_SIZE)
    }

    fn field(&self, offset: usize) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|i| self.0[offset + i]))
    }
}

/// The backend that redb writes through: the disk, with a seal added to every header.
///
/// Closing it leaves the disk open, so the store keeps its lock while it reopens the database.
#[derive(Debug)]
pub struct Sealing(pub Disk);

impl StorageBackend for Sealing {
    fn len(&self) -> io::Result<u64> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.0.read(offset, out)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync_data(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        if offset != 0 {
            return self.0.write(offset, data);
        }
        Header::seal(data, FORMAT)
            .ok_or_else(|| io::Error::other("redb wrote a header of an unknown length"))?
            .write(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use redb::backends::InMemoryBackend;

    use super::*;

    #[test]
    fn a_sealed_header_cannot_ask_for_gigabytes_of_page_maps() {
        let disk: Disk = Arc::new(InMemoryBackend::new());
        drop(crate::store::database(&disk).unwrap());
        let Header(mut bytes) = Header::read(&disk).unwrap();
        bytes[REGION_DATA_PAGES + 3] = 0xff;
        Header::seal(&bytes[..MAGIC], FORMAT).unwrap().write(&disk).unwrap();
        assert!(matches!(Header::read(&disk), Err(Fault::Damaged(_))));
    }
}
