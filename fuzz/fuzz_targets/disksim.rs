#![no_main]

use std::io::{Cursor, ErrorKind};
use std::path::Path;

use emudisk::rig::{DisksimImport, Rig};
use emudisk::timing::Channel;

const FILES: [(&str, &[u8]); 3] = [
    ("toy.parv", include_bytes!("../../emudisk/tests/disksim/toy.parv")),
    ("toy.model", include_bytes!("../../emudisk/tests/disksim/toy.model")),
    ("toy.seek", include_bytes!("../../emudisk/tests/disksim/toy.seek")),
];

// A whole drive is longer than any input, so the input replaces a stretch of a good file.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [file, low, high, cut, patch @ ..] = input else { return };
    let import = DisksimImport::read_with(Path::new(FILES[0].0), |path| {
        let index = FILES.iter().position(|(name, _)| Path::new(name) == path);
        let mut bytes = FILES[index.ok_or(ErrorKind::NotFound)?].1.to_vec();
        if index == Some(usize::from(*file) % FILES.len()) {
            let start = usize::from(u16::from_le_bytes([*low, *high])) % bytes.len();
            bytes.splice(start..bytes.len().min(start + usize::from(*cut)), patch.iter().copied());
        }
        Ok(Cursor::new(bytes))
    });
    if let Ok(DisksimImport { rig, .. }) = import {
        assert_eq!(Rig::from_toml(&rig.to_toml(), "toy").unwrap(), rig);
        Channel::new(&rig, 0).add_drive(0);
    }
});
