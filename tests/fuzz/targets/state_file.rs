//! A damaged state file is refused and left alone, or else reads as it did.

#![no_main]

use std::fs;
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use vswitch_fuzz::Input;
use vswitch_fuzz::state::{HEADER_LEN, SOUND, contents, reseal};
use vswitch_store::Store;

const PAGE: usize = 4096;

/// Where the pages that hold anything start.
static PAGES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let pages = SOUND.0.chunks(PAGE).enumerate().filter(|(_, page)| **page != [0; PAGE]);
    pages.map(|(index, _)| index * PAGE).collect()
});

fuzz_target!(|bytes: &[u8]| {
    let (input, mut file) = (&mut Input(bytes), SOUND.0.clone());
    let kind = input.byte() % 4;
    let len = if kind == 0 { usize::from(input.word()) * 32 } else { file.len() };
    while !input.is_empty() {
        let at = match kind {
            0 | 1 => {
                PAGES[usize::from(input.byte()) % PAGES.len()] + usize::from(input.word()) % PAGE
            }
            _ => usize::from(input.word()) % HEADER_LEN,
        };
        file[at] = input.byte();
    }
    let resealed = kind == 3;
    if resealed {
        reseal(&mut file);
    }
    file.resize(len, 0);

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("state");
    fs::write(&path, &file).unwrap();
    match Store::open(&path).map(|store| contents(&store)) {
        Err(error) => assert!(fs::read(&path).unwrap() == file, "changed, and then: {error}"),
        // A header with a good seal may select the older commit.
        Ok(_) if resealed => {}
        Ok(contents) => assert_eq!(contents.unwrap(), SOUND.1),
    }
});
