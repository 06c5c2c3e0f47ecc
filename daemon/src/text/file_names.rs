//! File names as text, whether or not they are UTF-8.
//!
//! A member's name travels through JSON, TOML and logs, which hold only Unicode. So each byte that
//! is not UTF-8 is carried as the private-use character U+10FE00 plus its value.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

const FIRST_STAND_IN: u32 = 0x10_fe00;

/// The name that [`path_of`] turns back into `path`.
pub(crate) fn name_of(path: impl AsRef<OsStr>) -> String {
    let mut name = String::new();
    for chunk in path.as_ref().as_bytes().utf8_chunks() {
        name.push_str(chunk.valid());
        let stand_in = |&byte: &u8| char::from_u32(FIRST_STAND_IN + u32::from(byte));
        name.extend(chunk.invalid().iter().filter_map(stand_in));
    }
    name
}

/// The path that `name` stands for. A file that is really called so comes first.
pub(crate) fn path_of(name: &str) -> PathBuf {
    if !name.chars().any(|c| raw_byte(c).is_some()) || Path::new(name).exists() {
        return name.into();
    }
    OsString::from_vec(name.chars().flat_map(bytes_of).collect()).into()
}

/// The byte that `c` stands in for, if it does.
pub(super) fn raw_byte(c: char) -> Option<u8> {
    let byte = u8::try_from(u32::from(c).checked_sub(FIRST_STAND_IN)?).ok();
    byte.filter(|byte| !byte.is_ascii())
}

pub(super) fn bytes_of(c: char) -> Vec<u8> {
    raw_byte(c).map_or_else(|| c.to_string().into_bytes(), |byte| vec![byte])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_name_comes_back(bytes: Vec<u8>) {
            let path = OsString::from_vec(bytes);
            prop_assert_eq!(path_of(&name_of(&path)).into_os_string(), path);
        }
    }
}
