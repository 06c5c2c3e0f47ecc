//! Sizes as people read and type them.

/// A size to read: `512 B`, `64 KiB`, `1.5 GiB`.
pub fn bytes(count: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = count.max(1).ilog2() / 10;
    let number = format!("{:.1}", count as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", number.trim_end_matches(".0"), UNITS[power as usize])
}

/// A size to type, exact: `64K`, `1536K`, `1000`.
pub fn size_argument(count: u64) -> String {
    const UNITS: [&str; 7] = ["", "K", "M", "G", "T", "P", "E"];
    let power = if count == 0 { 0 } else { count.trailing_zeros() / 10 };
    format!("{}{}", count >> (10 * power), UNITS[power as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_well_and_type_exactly() {
        assert_eq!([0, 512, 65536, 3 << 29].map(bytes), ["0 B", "512 B", "64 KiB", "1.5 GiB"]);
        assert_eq!([0, 1000, 65536, 3 << 19].map(size_argument), ["0", "1000", "64K", "1536K"]);
    }
}
