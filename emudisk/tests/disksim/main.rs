//! DiskSim's parameter files.

use std::io::{self, Read};
use std::path::Path;

use emudisk::rig::{DisksimError, DisksimImport, Rig};
use emudisk::timing::{Channel, Op, Request};
use proptest::prelude::*;

const FILES: [(&str, &str); 3] = [
    ("here/toy.parv", include_str!("toy.parv")),
    ("here/toy.model", include_str!("toy.model")),
    ("here/toy.seek", include_str!("toy.seek")),
];

/// Imports the toy, with each of its files as `saved` makes it.
fn import(saved: impl Fn(&str) -> Vec<u8>) -> Result<DisksimImport, DisksimError> {
    DisksimImport::read_with(Path::new(FILES[0].0), |path| {
        let file = FILES.iter().find(|(name, _)| Path::new(name) == path);
        file.map(|(_, text)| io::Cursor::new(saved(text))).ok_or(io::ErrorKind::NotFound.into())
    })
}

fn import_with(from: &str, to: &str) -> Result<DisksimImport, DisksimError> {
    import(|text| text.replace(from, to).into())
}

#[test]
fn the_parameters_become_the_rigs() {
    let DisksimImport { rig, ignored, .. } = import(|text| text.into()).unwrap();
    assert_eq!((rig.name.as_str(), ignored), ("toy-1", vec!["Preseeking level".to_owned()]));
    assert_eq!((rig.bus.mb_per_s, rig.bus.write_mb_per_s), (4.0, Some(2.0)));
    let controller = &rig.controller;
    assert_eq!((controller.read_miss_ms, controller.after_write.unwrap().read_miss_ms), (1.0, 2.0));
    assert_eq!((controller.fence, controller.write_fence), (128, 64));
    assert!(controller.reads_out_of_order && rig.cache.read_ahead_if_sequential);
    let (drive, inner) = (&rig.drive, &rig.drive.layouts[1]);
    assert_eq!(
        (inner.first_slot, inner.spare_sectors, &inner.slips[..]),
        (7, 160, &[(240, 80)][..])
    );
    assert_eq!((drive.seek_ms(3.0), drive.write_settle_ms), (2.5, -0.2));
    assert_eq!(drive.head_switch_ms, 0.999, "just inside the shortest track skew");
    assert_eq!(Rig::from_toml(&rig.to_toml(), "toy").unwrap(), rig);
}

#[test]
fn a_seek_formula_has_its_first_ten_then_a_root_and_a_line() {
    let drive = import_with("extracted", "hplplus10").unwrap().rig.drive;
    let expected = [1.1, 2.0, 2.0 + 0.5 * 11f64.sqrt(), 4.5];
    assert_eq!([1.0, 10.0, 11.0, 15.0].map(|distance| drive.seek_ms(distance)), expected);
}

#[test]
fn files_mean_the_same_however_they_were_saved() {
    let plain = import(|text| text.into()).unwrap();
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str| windows(text).encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(import(|text| windows(text).into()).unwrap(), plain);
    assert_eq!(import(utf16).unwrap(), plain);
    assert_eq!(import(|text| [b"# 5 \xb5s\n", text.as_bytes()].concat()).unwrap(), plain);
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    let cases = [
        ("= 6000", "= fast", "here/toy.model, line 38: `fast` is not a number"),
        ("= 6000", "= 6,000", "here/toy.model, line 38: `000` stands where"),
        ("= 3240", "= 3241", "`drive.sectors` is 3241, but must be from 1 to 3240"),
        ("Block count", "Blocks", "line 1: this `dm_disk` lacks `Block count`"),
        ("used = 1", "used = 5", "line 6: `5` is not a sparing scheme"),
        ("= dm_layout_g1 ", "= dm_layout_g4 ", "only `dm_layout_g1` can be imported"),
        ("measured: 3", "measured: 4", "here/toy.seek, line 4: it ends after 3 of 4 seeks"),
        ("source toy.model", "source gone.model", "cannot read here/gone.model"),
        ("disksim_disk TOY_1", "disksim_simpledisk TOY_1", "there is no `disksim_disk`"),
    ];
    for (from, to, expected) in cases {
        let error = import_with(from, to).unwrap_err().to_string();
        assert!(error.contains(expected), "{to}: {error}");
    }
}

#[test]
fn a_misspelt_parameter_is_not_dropped_in_silence() {
    let ignored =
        import_with("Read miss over. after read", "Read miss after read").unwrap().ignored;
    assert_eq!(ignored, ["Preseeking level", "Read miss after read"]);
}

#[test]
fn endless_input_is_refused() {
    let endless = DisksimImport::read_with(Path::new("a"), |_| Ok(io::repeat(b' ').take(u64::MAX)));
    assert!(matches!(endless, Err(DisksimError::TooLarge { .. })));
    let circular = import_with("instantiate [ bus0 ] as CABLE", "source toy.parv");
    assert!(matches!(circular, Err(DisksimError::TooLarge { .. })));
    let deep = import_with("[ 3 ]", &"[".repeat(100_000)).unwrap_err();
    assert!(deep.to_string().contains("nested more than 16 deep"), "{deep}");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_files_are_refused_or_give_a_rig_that_runs(
        damage in prop::collection::vec((0..FILES.len(), any::<prop::sample::Index>(), prop_oneof![
            4 => "[0-9]{1,3}",
            1 => "-?[0-9]{1,12}(\\.[0-9]|e[0-9]{1,3})?",
            1 => "[\\[\\]{},=#a-zµ\n]{0,3}",
        ]), 1..4),
    ) {
        let damaged = |text: &str| {
            let mut words: Vec<_> = text.split_inclusive([' ', ',', '\n']).map(String::from).collect();
            let numbers: Vec<_> =
                (0..words.len()).filter(|&at| words[at].starts_with(char::is_numeric)).collect();
            for (_, at, new) in damage.iter().filter(|(file, ..)| FILES[*file].1 == text) {
                let word = &mut words[*at.get(&numbers)];
                word.replace_range(..word.len() - 1, new);
            }
            words.concat().into()
        };
        if let Ok(DisksimImport { rig, .. }) = import(damaged) {
            prop_assert_eq!(&Rig::from_toml(&rig.to_toml(), "toy").unwrap(), &rig);
            let (mut channel, end) = (Channel::new(&rig, 0), rig.drive.capacity_bytes() / 512);
            channel.add_drive(0);
            for op in [Op::Write, Op::Read] {
                let request = Request { op, sector: end.saturating_sub(3300), sectors: end.min(3300), tag: 0 };
                channel.submit(std::time::Duration::ZERO, 0, request);
                prop_assert!(channel.run_to_finish().is_some());
            }
        }
    }
}
