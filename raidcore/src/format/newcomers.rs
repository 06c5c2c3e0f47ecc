//! The names of disks that were given a role after the array was made. The command line of the next
//! start may lack them, and then only these say where they are.

use bytes::{Buf, BufMut};

use crate::Role;
use crate::status::Newcomer;

const PLACE: std::ops::Range<usize> = 1024..2048;
const ENTRY_HEAD_BYTES: usize = 3;

/// Writes as many as fit into a whole header, of which the superblock's copy takes all below
/// `free_from`.
pub(super) fn encode(newcomers: &[Newcomer], header: &mut [u8], free_from: usize) {
    let mut out = &mut header[PLACE];
    for Newcomer { role, path } in newcomers.iter().filter(|_| free_from <= PLACE.start) {
        if !path.is_empty() && ENTRY_HEAD_BYTES + path.len() <= out.len() {
            out.put_u16_le(path.len() as u16);
            out.put_u8(role.0 as u8);
            out.put_slice(path.as_bytes());
        }
    }
}

pub(super) fn decode(header: &[u8], free_from: usize) -> Vec<Newcomer> {
    let mut rest = if free_from <= PLACE.start { &header[PLACE] } else { &[] };
    let next = || {
        let (len, role) = (rest.try_get_u16_le().ok()?, Role(rest.try_get_u8().ok()?.into()));
        let path = rest.split_off(..usize::from(len)).filter(|path| !path.is_empty())?;
        Some(Newcomer { role, path: String::from_utf8_lossy(path).into_owned() })
    };
    std::iter::from_fn(next).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_that_fit_come_back() {
        let newcomer = |role, len| Newcomer { role: Role(role), path: "é".repeat(len) };
        let mut header = [0; 4096];
        encode(&[newcomer(3, 300), newcomer(1, 300), newcomer(0, 5)], &mut header, 1024);
        assert_eq!(decode(&header, 1024), [newcomer(3, 300), newcomer(0, 5)]);
        assert_eq!(decode(&header, 1536), []);
        assert_eq!(decode(&[0xff; 4096], 1024), []);
    }
}
