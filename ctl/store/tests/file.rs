//! The store on a real file, through its public interface.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use serde_json::json;
use tempfile::TempDir;
use uuid::Uuid;
use vswitch_store::{Change, Fault, Row, Store};

const A: Uuid = Uuid::from_u128(0xa);
const B: Uuid = Uuid::from_u128(0xb);

/// Written by the first version. It is never regenerated: files like it exist on users' disks.
const FORMAT_1: &[u8] = include_bytes!("format-1.db");

fn scratch() -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("conf.db");
    (folder, path)
}

fn row(name: &str) -> Row {
    Row::from_iter([("name".to_owned(), json!(name))])
}

fn rules(store: &Store, bridge: Uuid) -> Vec<String> {
    let mut rules = Vec::new();
    store.rules(bridge, |id, text| rules.push(format!("{id} {text}"))).unwrap();
    rules
}

fn commit(store: &mut Store, fill: impl FnOnce(&mut Change)) {
    let mut change = Change::default();
    fill(&mut change);
    store.commit(change).unwrap();
}

#[test]
fn a_new_file_is_empty_private_and_alone_in_its_folder() {
    let (folder, path) = scratch();
    let store = Store::open(&path).unwrap();
    assert!(store.rows("Bridge").unwrap().is_empty() && rules(&store, A).is_empty());
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn a_file_has_one_store_at_a_time() {
    let (_folder, path) = scratch();
    let _first = Store::open(&path).unwrap();
    assert!(matches!(Store::open(&path).unwrap_err().fault, Fault::InUse));
}

#[test]
fn later_operations_on_a_row_win() {
    let (_folder, path) = scratch();
    let mut store = Store::open(&path).unwrap();
    commit(&mut store, |change| {
        change.put("Bridge", A, row("old"));
        change.put("Port", A, row("port"));
    });
    commit(&mut store, |change| {
        change.put("Bridge", A, row("new"));
        change.delete("Bridge", A);
        change.delete("Bridge", B);
        change.put("Bridge", B, row("kept"));
    });
    drop(store);
    let store = Store::open(&path).unwrap();
    assert_eq!(store.rows("Bridge").unwrap(), [(B, row("kept"))]);
    assert_eq!(store.rows("Port").unwrap(), [(A, row("port"))]);
}

#[test]
fn later_operations_on_a_rule_win_and_spare_its_neighbours() {
    let (_folder, path) = scratch();
    let mut store = Store::open(&path).unwrap();
    commit(&mut store, |change| {
        [u64::MAX, 64, 63, 2, 1].into_iter().for_each(|id| change.put_rule(A, id, "old"));
        change.put_rule(B, 1, "stored");
    });
    commit(&mut store, |change| {
        change.delete_rule(A, 2);
        change.put_rule(A, 64, "new");
        change.put_rule(A, 2, "new");
        change.delete_rule(A, 64);
        change.put_rule(B, 2, "before");
        change.clear_rules(B);
        change.put_rule(B, 3, "after");
    });
    assert_eq!(rules(&store, A), ["1 old", "2 new", "63 old", "18446744073709551615 old"]);
    assert_eq!(rules(&store, B), ["3 after"]);
}

#[test]
fn replacing_many_rules_again_and_again_reuses_the_file() {
    let (_folder, path) = scratch();
    let mut store = Store::open(&path).unwrap();
    let mut sizes = Vec::new();
    for round in 0..20 {
        commit(&mut store, |change| {
            change.clear_rules(A);
            (0..100_000).for_each(|n| change.put_rule(A, round * 100_000 + n, "actions=drop"));
        });
        sizes.push(fs::metadata(&path).unwrap().len());
    }
    drop(store);
    assert!(sizes[5..].iter().max() <= sizes[..5].iter().max(), "{sizes:?}");
    let expected = (1_900_000..2_000_000).map(|id| format!("{id} actions=drop"));
    assert!(rules(&Store::open(&path).unwrap(), A).into_iter().eq(expected));
}

#[test]
fn a_file_of_format_1_opens() {
    let (_folder, path) = scratch();
    fs::write(&path, FORMAT_1).unwrap();
    let store = Store::open(&path).unwrap();
    assert_eq!(store.rows("Bridge").unwrap(), [(A, row("br0"))]);
    assert_eq!(rules(&store, A), ["1 priority=0,actions=NORMAL", "70 tcp,actions=drop"]);
}

#[test]
fn a_damaged_file_is_refused_by_path_and_cause_and_left_untouched() {
    let mut flipped = FORMAT_1.to_vec();
    flipped[FORMAT_1.windows(6).position(|bytes| bytes == b"NORMAL").unwrap()] ^= 1;
    let cases = [
        (&[][..], "it is empty"),
        (&FORMAT_1[..100], "truncated"),
        (&FORMAT_1[..FORMAT_1.len() - 1], "truncated"),
        (&[0x5a; 10_000], "does not begin like a vswitch database"),
        (&flipped, "a page fails its checksum"),
    ];
    for (bytes, cause) in cases {
        let (_folder, path) = scratch();
        fs::write(&path, bytes).unwrap();
        let refusal = Store::open(&path).unwrap_err().to_string();
        assert!(refusal.contains(path.to_str().unwrap()) && refusal.contains(cause), "{refusal}");
        assert!(fs::read(&path).unwrap() == bytes, "{cause}");
    }
}
