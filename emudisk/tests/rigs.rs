//! The built-in rigs, and rig files as users write them.

use emudisk::rig::{Rig, decode_text};

fn error_after(name: &str, from: &str, to: &str) -> (String, usize) {
    let text = Rig::source(name).unwrap();
    let line = 1 + text.lines().position(|line| line.contains(from)).expect(from);
    (Rig::from_toml(&text.replacen(from, to, 1), "my.toml").unwrap_err().to_string(), line)
}

#[test]
fn every_built_in_rig_loads_and_survives_a_round_trip() {
    assert_eq!(Rig::builtin_names().count(), 16);
    for name in Rig::builtin_names() {
        let rig = Rig::load(name).unwrap();
        assert_eq!(rig.name, name);
        assert_eq!(Rig::from_toml(&rig.to_toml(), name).unwrap(), rig);
    }
}

#[test]
fn mean_seeks_and_capacities_are_the_published_ones() {
    let published = [
        ("cheetah-ultra1", 7.96, 8_887_200),
        ("barracuda-alpha", 9.18, 4_110_000),
        ("wren-sparc20", 15.0, 2_021_250),
        ("amdahl-6380a", 14.7, 885 * 15 * 60),
        ("lightning", 12.6, 949 * 14 * 48),
        ("sata-7200", 8.0, 15_628_053_168),
    ];
    for (name, mean_seek_ms, sectors) in published {
        let drive = Rig::load(name).unwrap().drive;
        let ours = drive.mean_seek_ms();
        assert!((ours / mean_seek_ms - 1.0).abs() < 0.02, "{name}: {ours}");
        assert_eq!(drive.capacity_bytes(), sectors * 512, "{name}");
    }
}

#[test]
fn a_wrong_value_names_its_key_and_line() {
    let cases = [
        ("cheetah-ultra1", "rpm = 10033", "rpm = 0", "drive.rpm"),
        ("cheetah-ultra1", "rpm = 10033", "rpm = nan", "drive.rpm"),
        ("cheetah-ultra1", "rpm = 10033", "rpm = \"fast\"", "drive.rpm"),
        ("cheetah-ultra1", "rpm = 10033", "rpm = 10,033", "rpm = 10,033"),
        ("cheetah-ultra1", "heads = 8", "haeds = 8", "drive.haeds"),
        ("cheetah-ultra1", "heads = 8", "heads = -8", "drive.heads"),
        ("cheetah-ultra1", "fence = 0", "fence = 256", "controller.fence"),
        ("cheetah-ultra1", "\"polite\"", "\"rude\"", "host.adapter"),
        ("cheetah-ultra1", "track_skew = 20", "track_skew = 200", "drive.zones[2].track_skew"),
        ("cheetah-ultra1", "[800, ", "[80, ", "drive.seek.table[14][0]"),
        ("cheetah-ultra1", "sectors = 8887200", "sectors = 9999999", "drive.sectors"),
        ("lightning", "mean_ms = 12.6", "mean_ms = 3", "drive.seek.three_point.mean_ms"),
        ("hp97560", "linear_ms = 0.008", "linear_ms = -1", "drive.seek.formula[1]"),
    ];
    for (name, from, to, key) in cases {
        let (error, line) = error_after(name, from, to);
        assert!(error.starts_with(&format!("my.toml, line {line}: `{key}`")), "{to}: {error}");
    }
}

#[test]
fn a_missing_key_is_named() {
    assert!(error_after("lightning", "heads = 14", "").0.contains("missing field `heads`"));
    assert!(Rig::from_toml("", "my.toml").unwrap_err().to_string().contains("missing field"));
}

#[test]
fn a_mistyped_name_gets_a_suggestion() {
    let error = Rig::load("cheeta-ultra").unwrap_err().to_string();
    assert!(error.contains("did you mean `cheetah-ultra1`"), "{error}");
}

#[test]
fn text_decodes_the_same_however_it_was_saved() {
    let (plain, windows) = ("a = \"µs 𝄞\"\nb = 2\n", "\u{feff}a = \"µs 𝄞\"\r\nb = 2\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let saved: [Vec<u8>; 4] = [
        windows.into(),
        utf16(windows, u16::to_le_bytes),
        utf16(windows, u16::to_be_bytes),
        utf16(plain, u16::to_le_bytes),
    ];
    for bytes in saved {
        assert_eq!(decode_text(&bytes).unwrap(), plain);
    }
    assert_eq!(decode_text(b"a = 1\n# 5 \xb5s\n").unwrap_err().line, 2);
}
