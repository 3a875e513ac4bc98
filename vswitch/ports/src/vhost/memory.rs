//! The regions of a guest's memory, and the translation of its addresses.

use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{FileType, fstat};

use super::fault::{Breach, Flaw};
use super::mapping::{Mapping, Span};

/// The most memory of one guest, so that none uses up this process's addresses.
const MAX_BYTES: u64 = 2 << 40;
const LARGEST_PAGE: u64 = 16 << 30;

/// A region as the front end describes it.
#[derive(Debug)]
pub struct SharedRegion {
    /// Its address in descriptors.
    pub guest: u64,
    /// Its length.
    pub len: u64,
    /// Its address in the front end's process, by which rings are named.
    pub user: u64,
    /// Where it starts in `file`.
    pub offset: u64,
    /// What holds it.
    pub file: OwnedFd,
}

/// A range of addresses, and where it is in the mapping.
#[derive(Clone, Copy, Default)]
pub struct Region {
    address: u64,
    len: u64,
    at: usize,
}

impl Region {
    /// Where the `len` bytes at `address` are, if they start and end in this region.
    #[inline]
    pub fn locate(&self, address: u64, len: usize) -> Option<Span> {
        let skip = address.wrapping_sub(self.address);
        (skip < self.len && len as u64 <= self.len - skip)
            .then(|| Span { at: self.at + skip as usize, len })
    }

    /// As many of the `len` bytes at `address`, which is in this region, as it holds.
    pub fn clip(&self, address: u64, len: usize) -> Span {
        let skip = address - self.address;
        Span { at: self.at + skip as usize, len: len.min((self.len - skip) as usize) }
    }
}

/// All that a guest shares.
pub struct Memory {
    pub mapping: Mapping,
    by_guest: Vec<Region>,
    by_user: Vec<Region>,
}

impl Memory {
    /// Maps the regions.
    pub fn map(shared: &[SharedRegion]) -> Result<Memory, Breach> {
        let pages = shared.iter().map(page_size).collect::<Result<Vec<_>, _>>()?;
        let grain = pages.iter().copied().fold(rustix::param::page_size() as u64, u64::max);
        // A file is mapped in whole pages of its own size.
        let extents = shared.iter().zip(pages).map(|(region, page)| {
            let lead = region.offset % page;
            (region, lead, (lead + region.len).next_multiple_of(page))
        });
        let total: u64 = extents.clone().map(|(.., len)| len.next_multiple_of(grain)).sum();
        if total > MAX_BYTES {
            return Err(Breach::Region);
        }
        let mapping =
            Mapping::reserve(total as usize, grain as usize).map_err(Breach::Unmappable)?;
        let mut next = mapping.start();
        let mut memory = Memory { mapping, by_guest: Vec::new(), by_user: Vec::new() };
        for (region, lead, len) in extents {
            let (span, offset) = (Span { at: next, len: len as usize }, region.offset - lead);
            let placed = memory.mapping.place(span, region.file.as_fd(), offset.cast_signed());
            placed.map_err(Breach::Unmappable)?;
            let at = next + lead as usize;
            memory.by_guest.push(Region { address: region.guest, len: region.len, at });
            memory.by_user.push(Region { address: region.user, len: region.len, at });
            next += len.next_multiple_of(grain) as usize;
        }
        Ok(memory)
    }

    /// The region that holds an address of a descriptor.
    pub fn region_of(&self, address: u64) -> Option<Region> {
        self.by_guest.iter().copied().find(|region| region.locate(address, 0).is_some())
    }

    /// Where a part of a ring is, given its address in the front end.
    pub fn ring_part(&self, address: u64, len: usize, align: usize) -> Result<Span, Flaw> {
        let span = self.by_user.iter().find_map(|region| region.locate(address, len));
        span.filter(|span| span.at % align == 0).ok_or(Flaw::Misplaced)
    }

    /// How many bytes are shared.
    pub fn bytes(&self) -> u64 {
        self.by_guest.iter().map(|region| region.len).sum()
    }
}

/// The size of the pages of a region's file, once the region is found to lie within it.
fn page_size(region: &SharedRegion) -> Result<u64, Breach> {
    let stat = fstat(&region.file).map_err(|errno| Breach::Unmappable(errno.into()))?;
    let end = |start: u64| start.checked_add(region.len);
    let is_sound = FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile
        && (1..=MAX_BYTES).contains(&region.len)
        && end(region.guest).and(end(region.user)).is_some()
        && end(region.offset).is_some_and(|end| end <= stat.st_size as u64);
    // On hugetlbfs the block size is that of a page. Elsewhere a larger unit does no harm.
    let page = (stat.st_blksize as u64).clamp(rustix::param::page_size() as u64, LARGEST_PAGE);
    is_sound.then(|| page.next_power_of_two()).ok_or(Breach::Region)
}
