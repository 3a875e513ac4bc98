//! Any bytes as a chunk of rules or as a row, in a state file whose checksums are right.

#![no_main]

use std::fs;
use std::path::Path;

use libfuzzer_sys::fuzz_target;
use redb::{Database, TableDefinition};
use vswitch_fuzz::state::{BRIDGE, SOUND, TABLE, contents, reseal};
use vswitch_store::{Change, Fault, Store};

/// The first rule of the first chunk.
const RULE: u64 = 0;

fuzz_target!(|bytes: &[u8]| {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    plant(&path, bytes);
    let mut store = Store::open(&path).unwrap();
    let (rows, mut rules) = match contents(&store) {
        Ok(contents) => contents,
        Err(error) => return assert!(matches!(error.fault, Fault::Damaged(_))),
    };
    assert!(rules.is_sorted_by(|a, b| a.0 < b.0));

    // Changing one rule writes its whole chunk anew.
    let mut change = Change::default();
    change.delete_rule(BRIDGE, RULE);
    store.commit(change).unwrap();
    rules.retain(|&(id, _)| id != RULE);
    assert_eq!(contents(&store).unwrap(), (rows, rules));
});

/// No chunk starts with a brace, which is beyond the last slot.
fn plant(path: &Path, value: &[u8]) {
    fs::write(path, &SOUND.0).unwrap();
    let database = Database::open(path).unwrap();
    let transaction = database.begin_write().unwrap();
    if value.starts_with(b"{") {
        let name = format!("rows/{TABLE}");
        let rows = TableDefinition::<u128, &[u8]>::new(&name);
        transaction.open_table(rows).unwrap().insert(BRIDGE.as_u128(), value).unwrap();
    } else {
        let name = format!("rules/{BRIDGE}");
        let chunks = TableDefinition::<u64, &[u8]>::new(&name);
        transaction.open_table(chunks).unwrap().insert(0, value).unwrap();
    }
    transaction.commit().unwrap();
    drop(database);
    let mut file = fs::read(path).unwrap();
    reseal(&mut file);
    fs::write(path, file).unwrap();
}
