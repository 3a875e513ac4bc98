//! A state file with known contents.

use std::fs;
use std::sync::LazyLock;

use serde_json::json;
use uuid::Uuid;
use vswitch_store::{Change, ReadError, Row, Store};

/// The table that has rows.
pub const TABLE: &str = "Bridge";
/// The bridge that has rules.
pub const BRIDGE: Uuid = Uuid::from_u128(1);
/// The length of the file's header with its seal.
pub const HEADER_LEN: usize = 336;

/// The rows of [`TABLE`] and the rules of [`BRIDGE`].
pub type Contents = (Vec<(Uuid, Row)>, Vec<(u64, String)>);

/// The bytes of a sound file, and what it holds.
pub static SOUND: LazyLock<(Vec<u8>, Contents)> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    let mut store = Store::open(&path).unwrap();
    // Two commits, so that there is an older one to fall back to by mistake.
    for ids in [0..200, 200..300] {
        let mut change = Change::default();
        change.put(TABLE, BRIDGE, Row::from_iter([("rules".to_owned(), json!(ids.end))]));
        ids.for_each(|id| change.put_rule(BRIDGE, id, format_args!("priority={id},actions=drop")));
        store.commit(change).unwrap();
    }
    let contents = contents(&store).unwrap();
    drop(store);
    (fs::read(path).unwrap(), contents)
});

/// Reads all that a store holds.
pub fn contents(store: &Store) -> Result<Contents, ReadError> {
    let mut rules = Vec::new();
    store.rules(BRIDGE, |id, text| rules.push((id, text.to_owned())))?;
    Ok((store.rows(TABLE)?, rules))
}

/// Makes the seal's checksum fit the header.
pub fn reseal(file: &mut [u8]) {
    let (header, checksum) = file[..HEADER_LEN].split_last_chunk_mut().unwrap();
    *checksum = crc32c::crc32c(header).to_le_bytes();
}
