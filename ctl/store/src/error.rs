//! What can go wrong, by operation and by cause.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crate::FORMAT;

/// The store could not be opened. A file that was refused has not been written to.
#[derive(Debug, thiserror::Error)]
#[error("cannot open {}: {fault}", path.display())]
pub struct OpenError {
    /// The store's file.
    pub path: PathBuf,
    /// The cause.
    pub fault: Fault,
}

/// Rows or rules could not be read.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {fault}", path.display())]
pub struct ReadError {
    /// The store's file.
    pub path: PathBuf,
    /// The cause.
    pub fault: Fault,
}

/// A change was not committed, and the store holds what it held before.
#[derive(Debug, thiserror::Error)]
#[error("cannot save to {}: {fault}", path.display())]
pub struct CommitError {
    /// The store's file.
    pub path: PathBuf,
    /// The cause.
    pub fault: Fault,
}

/// Why an operation on the store's file failed.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The file system or the user's quota has no room.
    #[error("the disk is full")]
    DiskFull,
    /// Another store has the file open.
    #[error("it is in use by another process")]
    InUse,
    /// The file is not as a commit left it; the text says how.
    #[error("the file is damaged: {0}")]
    Damaged(String),
    /// The file has this format, which only a later version reads.
    #[error("it has the newer format {0}, and this version reads format {FORMAT}")]
    NewerFormat(u32),
    /// The operating system refused for another reason.
    #[error(transparent)]
    Io(io::Error),
    /// The database refused, for example a value of several gigabytes.
    #[error(transparent)]
    Database(Box<redb::Error>),
}

impl Fault {
    pub(crate) fn damaged(how: impl Into<String>) -> Self {
        Self::Damaged(how.into())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => Self::Io(error),
        }
    }
}

impl From<redb::Error> for Fault {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(error) => error.into(),
            redb::Error::PreviousIo => Self::Io(io::Error::other("an earlier access failed")),
            redb::Error::Corrupted(how) => Self::Damaged(how),
            redb::Error::DatabaseAlreadyOpen => Self::InUse,
            other => Self::Database(Box::new(other)),
        }
    }
}

macro_rules! through_redb_error {
    ($($kind:ident),*) => {$(
        impl From<redb::$kind> for Fault {
            fn from(error: redb::$kind) -> Self {
                redb::Error::from(error).into()
            }
        }
    )*};
}

through_redb_error!(CommitError, DatabaseError, StorageError, TableError, TransactionError);
