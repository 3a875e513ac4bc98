//! The store on a disk that fills up, dies or decays.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::StorageBackend;
use uuid::Uuid;

use crate::header::{Disk, Header};
use crate::{Change, FORMAT, Fault, Row, Store, store};

const BRIDGE: Uuid = Uuid::from_u128(7);

/// A disk in memory whose writes and flushes can be made to fail.
#[derive(Debug, Default)]
struct Faulty {
    bytes: Mutex<Vec<u8>>,
    /// How many more operations succeed, and how many then fail.
    plan: Mutex<(usize, usize)>,
}

impl Faulty {
    fn holding(bytes: &[u8]) -> Arc<Self> {
        Arc::new(Self { bytes: Mutex::new(bytes.to_vec()), ..Self::default() })
    }

    fn fail(&self, after: usize, times: usize) {
        *self.plan.lock() = (after, times);
    }

    fn admit(&self) -> io::Result<()> {
        match &mut *self.plan.lock() {
            (_, 0) => {}
            (0, times) => {
                *times -= 1;
                return Err(io::ErrorKind::StorageFull.into());
            }
            (after, _) => *after -= 1,
        }
        Ok(())
    }

    fn image(&self) -> Vec<u8> {
        self.bytes.lock().clone()
    }
}

impl StorageBackend for Faulty {
    fn len(&self) -> io::Result<u64> {
        Ok(self.bytes.lock().len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let bytes = self.bytes.lock();
        io::Read::read_exact(&mut bytes.get(offset as usize..).unwrap_or_default(), out)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.admit().map(|()| self.bytes.lock().resize(len as usize, 0))
    }

    fn sync_data(&self) -> io::Result<()> {
        self.admit()
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.admit()?;
        self.bytes.lock()[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(())
    }
}

fn open(disk: &Arc<Faulty>) -> Result<Store, Fault> {
    Store::on_disk(Path::new("test.db"), disk.clone())
}

/// A change that replaces everything with contents marked `n`.
fn generation(n: u64) -> Change {
    let mut change = Change::default();
    change.put("Bridge", BRIDGE, Row::from_iter([("generation".to_owned(), n.into())]));
    change.clear_rules(BRIDGE);
    (0..200).for_each(|id| change.put_rule(BRIDGE, id, format_args!("cookie={n},reg0={id}")));
    change
}

/// The generation that the store holds, which must be whole.
fn held(store: &Store) -> u64 {
    let n = store.rows("Bridge").unwrap()[0].1["generation"].as_u64().unwrap();
    let mut rules = Vec::new();
    store.rules(BRIDGE, |_, text| rules.push(text.to_owned())).unwrap();
    assert!(rules.into_iter().eq((0..200).map(|id| format!("cookie={n},reg0={id}"))));
    n
}

/// Files at generation 2, with generation 1 behind it: as a crash leaves one, and closed cleanly.
fn images() -> [Vec<u8>; 2] {
    let disk = Faulty::holding(&[]);
    drop(store::database(&(disk.clone() as Disk)).unwrap());
    let mut store = open(&disk).unwrap();
    store.commit(generation(1)).unwrap();
    store.commit(generation(2)).unwrap();
    let crashed = disk.image();
    drop(store);
    [crashed, disk.image()]
}

#[test]
fn a_disk_that_fills_at_any_step_keeps_the_old_state_and_recovers() {
    let [_, image] = images();
    for step in 0.. {
        let disk = Faulty::holding(&image);
        let mut store = open(&disk).unwrap();
        disk.fail(step, usize::MAX);
        let Err(error) = store.commit(generation(3)) else { return assert!(step > 3) };
        assert_eq!(error.to_string(), "cannot save to test.db: the disk is full");
        assert_eq!(held(&store), 2);
        assert!(matches!(store.commit(generation(4)).unwrap_err().fault, Fault::DiskFull));

        disk.fail(0, 0);
        store.commit(Change { rows: generation(2).rows, ..Change::default() }).unwrap();
        assert_eq!(held(&store), 2);
        store.commit(generation(5)).unwrap();
        drop(store);
        assert_eq!(held(&open(&disk).unwrap()), 5);
    }
}

#[test]
fn a_failed_commit_does_not_appear_after_a_restart() {
    let [_, image] = images();
    for step in 0.. {
        let disk = Faulty::holding(&image);
        let mut store = open(&disk).unwrap();
        disk.fail(step, 1);
        if store.commit(generation(3)).is_ok() {
            break;
        }
        assert_eq!(held(&open(&Faulty::holding(&disk.image())).unwrap()), 2, "step {step}");
    }
}

#[test]
fn a_crash_at_any_step_keeps_every_acknowledged_commit() {
    for image in images() {
        for step in 0.. {
            let disk = Faulty::holding(&image);
            disk.fail(step, usize::MAX);
            let mut acknowledged = 2;
            if let Ok(mut store) = open(&disk) {
                while acknowledged < 4 && store.commit(generation(acknowledged + 1)).is_ok() {
                    acknowledged += 1;
                }
            }
            let found = held(&open(&Faulty::holding(&disk.image())).unwrap());
            assert!(found == acknowledged || found == acknowledged + 1, "step {step}");
            if disk.plan.lock().0 > 0 {
                break;
            }
        }
    }
}

/// Flips bits of one byte, and returns whether the file was refused for it.
fn refuses_flip(image: &[u8], offset: usize, bits: u8) -> bool {
    let disk = Faulty::holding(image);
    disk.bytes.lock()[offset] ^= bits;
    disk.fail(usize::MAX, 1);
    match open(&disk) {
        Ok(store) => {
            assert_eq!(held(&store), 2, "byte {offset}");
            false
        }
        Err(fault) => {
            assert!(matches!(fault, Fault::Damaged(_)), "byte {offset}: {fault}");
            assert_eq!(disk.plan.lock().0, usize::MAX, "byte {offset}: the file was written to");
            true
        }
    }
}

#[test]
fn any_flipped_bit_of_the_header_is_refused() {
    for image in images() {
        for (offset, bit) in (0..336).flat_map(|offset| (0..8).map(move |bit| (offset, bit))) {
            assert!(refuses_flip(&image, offset, 1 << bit), "byte {offset}, bit {bit}");
        }
    }
}

#[test]
fn a_flipped_byte_of_a_page_is_refused_unless_nothing_uses_it() {
    // The start of a page says how to read it, so that is where damage does the most harm.
    let places = (0..12).chain((12..4096).step_by(409));
    for image in images() {
        let pages = (4096..image.len()).step_by(4096).filter(|&page| image[page] != 0);
        let offsets = pages.flat_map(|page| places.clone().map(move |place| page + place));
        assert!(offsets.filter(|&offset| refuses_flip(&image, offset, 0xff)).count() > 50);
    }
}

#[test]
fn a_newer_format_is_refused_by_number() {
    let [_, image] = images();
    let disk = Faulty::holding(&image);
    Header::seal(&image[..320], FORMAT + 1).unwrap().write(&(disk.clone() as Disk)).unwrap();
    let before = disk.image();
    let refusal = open(&disk).unwrap_err().to_string();
    assert_eq!(refusal, "it has the newer format 2, and this version reads format 1");
    assert!(disk.image() == before);
}
