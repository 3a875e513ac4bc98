//! Opening the database without writing to its file.
//!
//! redb writes whenever it opens or repairs a file, so a file is first opened on a backend that
//! keeps those writes in memory. One that fails here has not been touched.

use std::cell::Cell;
use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use parking_lot::Mutex;
use redb::{Database, StorageBackend};

use crate::Fault;
use crate::header::{Disk, Header};

/// Each page is read about twice in a row, so a larger cache would gain nothing.
const CACHE_BYTES: usize = 512 << 10;

/// Verifies every page of the commit that `header` selects, and returns a view of that commit.
pub fn open(disk: &Disk, header: &Header) -> Result<Database, Fault> {
    let len = disk.len()?;
    let draft = Draft { len, from_disk: len, writes: vec![(0, header.distrusting())] };
    let backend = Rehearsal { disk: disk.clone(), draft: Mutex::new(draft) };
    let opened = without_panic(|| {
        Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(backend)
    });
    match opened.map(|result| result.map_err(Fault::from)) {
        None => Err(Fault::damaged("its pages are malformed")),
        Some(Err(Fault::Damaged(_))) => Err(Fault::damaged("a page fails its checksum")),
        Some(result) => result,
    }
}

/// Runs `work`, and returns `None`, with nothing printed, if it panics.
///
/// To find the bytes that a page's checksum covers, redb indexes by lengths inside that page.
fn without_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !QUIET.get() {
                report(info);
            }
        }));
    });
    QUIET.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    QUIET.set(false);
    result.ok()
}

#[derive(Debug)]
struct Rehearsal {
    disk: Disk,
    draft: Mutex<Draft>,
}

/// How the file would differ from the disk.
#[derive(Debug)]
struct Draft {
    len: u64,
    /// Bytes beyond this were cut off or never existed, and read as zero.
    from_disk: u64,
    /// Offsets and contents, oldest first. Opening and closing make about a dozen.
    writes: Vec<(u64, Vec<u8>)>,
}

impl StorageBackend for Rehearsal {
    fn len(&self) -> io::Result<u64> {
        Ok(self.draft.lock().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let draft = self.draft.lock();
        let end = offset.saturating_add(out.len() as u64);
        if end > draft.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let (stored, zeros) = out.split_at_mut((draft.from_disk.clamp(offset, end) - offset) as _);
        self.disk.read(offset, stored)?;
        zeros.fill(0);
        for (at, data) in &draft.writes {
            let (from, to) = (offset.max(*at), end.min(at + data.len() as u64));
            if from < to {
                out[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&data[(from - at) as usize..(to - at) as usize]);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        let mut draft = self.draft.lock();
        draft.len = len;
        draft.from_disk = draft.from_disk.min(len);
        for (at, data) in &mut draft.writes {
            data.truncate(len.saturating_sub(*at) as usize);
        }
        Ok(())
    }

    fn sync_data(&self) -> io::Result<()> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.draft.lock().writes.push((offset, data.to_vec()));
        Ok(())
    }
}
