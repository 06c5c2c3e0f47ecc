//! Compression and archives.

use std::io::Write;

use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use super::*;

pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

#[test]
fn parts_and_layers_make_no_difference() {
    let (first, second) = BLKPARSE.as_bytes().split_at(100);
    let skippable = vec![0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 9, 9];
    for packed in [
        [gzip(first), gzip(second)].concat(),
        [skippable.clone(), zstd(first), skippable, zstd(second)].concat(),
        zstd(&gzip(BLKPARSE.as_bytes())),
    ] {
        assert_eq!(read(packed).unwrap(), read(BLKPARSE).unwrap());
    }
}

#[test]
fn damage_is_never_taken_for_the_end() {
    for pack in [gzip, zstd] {
        let packed = pack(MQSIM.as_bytes());
        for len in 4..packed.len() {
            assert!(read(&packed[..len]).unwrap_err().to_string().contains("cannot be unpacked"));
        }
        let mut flipped = packed.clone();
        flipped[packed.len() - 1] ^= 1;
        assert!(read(flipped).is_err());
    }
}

#[test]
fn what_is_past_a_limit_or_unknown_is_refused_with_a_way_on() {
    let refusal = |bytes: &[u8]| read(bytes).unwrap_err().to_string();
    let nested = (0..5).fold(MQSIM.into(), |bytes: Vec<u8>, _| gzip(&bytes));
    assert!(refusal(&nested).contains("four times"));
    assert!(refusal(&gzip(&[b'1'; 1 << 20])).contains("64 KiB"));
    // A frame that asks for a window of 2 GiB.
    assert!(refusal(&[0x28, 0xb5, 0x2f, 0xfd, 0, 21 << 3, 1, 0, 0]).contains("window"));
    assert!(refusal(b"BZh91AY&SY").contains("bzip2 -dc"));
    assert!(refusal(&gzip(&[&[b'a'; 257][..], b"ustar  "].concat())).contains("tar -xOf"));
}
