//! The two rules for the striping unit in Chen and Patterson, "Maximizing performance in a
//! striped disk array" (1990).

use super::Drive;
use crate::SECTOR_BYTES;

/// S, the concurrency-slope coefficient, as the paper's conclusion rounds it.
pub const CONCURRENCY_SLOPE: f64 = 1.0 / 4.0;

/// Z, the zero-knowledge coefficient, as the paper's conclusion rounds it.
pub const ZERO_KNOWLEDGE: f64 = 2.0 / 3.0;

/// The chunk for any request size: by equation 4 when the concurrency is known, otherwise the
/// compromise of equation 2.
pub fn chunk_bytes(drive: &Drive, concurrency: Option<f64>) -> f64 {
    match concurrency {
        Some(concurrency) => {
            let others = (concurrency - 1.0).max(0.0);
            CONCURRENCY_SLOPE * drive.positioning_bytes() * others + SECTOR_BYTES as f64
        }
        None => ZERO_KNOWLEDGE * drive.positioning_bytes(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::hardware::tests::hardware;

    #[test]
    fn one_client_gets_one_sector_and_each_further_one_a_quarter_of_a_positioning() {
        let drive = hardware().drive;
        assert_eq!(chunk_bytes(&drive, Some(1.0)), 512.0);
        assert_eq!(chunk_bytes(&drive, Some(5.0)), drive.positioning_bytes() + 512.0);
        assert!(chunk_bytes(&drive, None) < drive.positioning_bytes());
    }
}
