//! The life of the file: creating, opening, committing, and recovering from a failed write.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::Database;
use redb::backends::FileBackend;
use uuid::Uuid;

use crate::header::{Disk, Header, Sealing};
use crate::{Change, CommitError, Fault, OpenError, ReadError, Row, rehearsal, tables};

/// The daemon reads the store once, at start, so the cache need only hold the paths of a commit.
const CACHE_BYTES: usize = 2 << 20;

/// Rows and rules in one file, which is locked for as long as the store is open.
#[derive(Debug)]
pub struct Store {
    path: PathBuf,
    state: State,
    disk: Disk,
}

#[derive(Debug)]
enum State {
    Open(Database),
    /// An access failed, after which redb refuses all others. The header selects the last commit
    /// that succeeded, which the next commit returns to.
    Interrupted(Box<Header>),
}

impl Store {
    /// Opens the file, or creates it for its owner alone if it is missing.
    ///
    /// Every live page is verified first. A damaged file, or one of a newer format, is refused and
    /// left as it is.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        open_or_create(path)
            .and_then(|disk| Self::on_disk(path, disk))
            .map_err(|fault| OpenError { path: path.to_owned(), fault })
    }

    pub(crate) fn on_disk(path: &Path, disk: Disk) -> Result<Self, Fault> {
        drop(rehearsal::open(&disk, &Header::read(&disk)?)?);
        Ok(Self { path: path.to_owned(), state: State::Open(database(&disk)?), disk })
    }

    /// Every row of a table, in the order of their UUIDs. A table never written to has none.
    pub fn rows(&self, table: &str) -> Result<Vec<(Uuid, Row)>, ReadError> {
        self.read(|db| tables::rows(db, table))
    }

    /// Calls `each` with the id and text of every rule of a bridge, in the order of their ids.
    pub fn rules(&self, bridge: Uuid, each: impl FnMut(u64, &str)) -> Result<(), ReadError> {
        self.read(|db| tables::rules(db, bridge, each))
    }

    /// Applies all of a change durably, or none of it.
    ///
    /// A failure does not spoil the store: it reads as before, and commits again once the cause,
    /// such as a full disk, has gone.
    pub fn commit(&mut self, change: Change) -> Result<(), CommitError> {
        if change.is_empty() {
            return Ok(());
        }
        self.write(change).map_err(|fault| CommitError { path: self.path.clone(), fault })
    }

    fn read<T>(&self, read: impl FnOnce(&Database) -> Result<T, Fault>) -> Result<T, ReadError> {
        match &self.state {
            State::Open(db) => read(db),
            State::Interrupted(last) => rehearsal::open(&self.disk, last).and_then(|db| read(&db)),
        }
        .map_err(|fault| ReadError { path: self.path.clone(), fault })
    }

    fn write(&mut self, change: Change) -> Result<(), Fault> {
        let db = match &self.state {
            State::Open(db) => db,
            State::Interrupted(last) => {
                self.return_to(last)?;
                self.state = State::Open(database(&self.disk)?);
                return self.write(change);
            }
        };
        let last = Header::read(&self.disk)?;
        let result = tables::commit(db, change);
        if let Err(Fault::DiskFull | Fault::Io(_)) = result {
            // The new header may be in the file although its flush failed. If the old one cannot
            // be put back now either, the next commit tries again.
            let _ = self.return_to(&last);
            self.state = State::Interrupted(Box::new(last));
        }
        result
    }

    /// Undoes a failed commit, which wrote only to pages that the commit before it does not use.
    fn return_to(&self, last: &Header) -> Result<(), Fault> {
        last.write(&self.disk)?;
        Ok(self.disk.sync_data()?)
    }
}

/// Opens the database on `disk` for writing, or starts one if the disk is empty.
pub(crate) fn database(disk: &Disk) -> Result<Database, Fault> {
    Ok(Database::builder()
        .set_cache_size(CACHE_BYTES)
        .create_with_backend(Sealing(disk.clone()))?)
}

fn open_or_create(path: &Path) -> Result<Disk, Fault> {
    let open = || File::options().read(true).write(true).open(path);
    match open() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            create(path)?;
            locked(open()?)
        }
        file => locked(file?),
    }
}

fn locked(file: File) -> Result<Disk, Fault> {
    Ok(Arc::new(FileBackend::new(file)?))
}

/// Makes an empty store under another name, so that `path` never names a half-made file.
fn create(path: &Path) -> Result<(), Fault> {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // A temporary file has mode 0600.
    let draft = tempfile::Builder::new().prefix(".new-store").tempfile_in(folder)?;
    let disk = locked(draft.as_file().try_clone()?)?;
    tables::commit(&database(&disk)?, Change::default())?;
    disk.close()?;
    match draft.persist_noclobber(path) {
        // Of two processes that create the file at once, both go on to open the winner's.
        Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => Err(lost.error.into()),
        _ => Ok(File::open(folder)?.sync_all()?),
    }
}
