//! Values as people type them, for `#[arg(value_parser = ...)]` and the configuration file.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use uuid::Uuid;

/// A size in bytes, above zero: `64K`, `64k`, `64KiB`, `1.5M` or `4096`. Units are powers of 1024.
pub fn size(text: &str) -> Result<u64, String> {
    match size_or_zero(text)? {
        0 => Err("the size must be more than zero".to_owned()),
        bytes => Ok(bytes),
    }
}

/// As [`size`], for offsets and other amounts that may be zero.
pub fn size_or_zero(text: &str) -> Result<u64, String> {
    const HINT: &str = "write a size such as 4096, 64K, 64KiB or 1.5M";
    const TOO_LARGE: &str = "the size is too large; it must be under 8 EiB";

    let text = text.trim();
    let unit_start = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let unit_bytes = unit_bytes(unit.trim_start()).ok_or(HINT)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || fraction.contains('.') {
        return Err(HINT.to_owned());
    }
    let scale = u32::try_from(fraction.len()).ok().and_then(|places| 10u128.checked_pow(places));
    let scaled = digits.parse::<u128>().ok().and_then(|digits| digits.checked_mul(unit_bytes));
    let (scaled, scale) = scaled.zip(scale).ok_or(TOO_LARGE)?;
    if unit_bytes == 1 && scaled % scale != 0 {
        return Err(format!("a size is a whole number of bytes; {HINT}"));
    }
    let bytes = i64::try_from(scaled / scale).map_err(|_| TOO_LARGE)?;
    Ok(bytes.unsigned_abs())
}

/// Bytes a second: `20M` or `20M/s`. `none` is 0, which stands for no cap.
pub fn rate(text: &str) -> Result<u64, String> {
    match text.trim() {
        "none" => Ok(0),
        rate => size_or_zero(rate.strip_suffix("/s").unwrap_or(rate)),
    }
}

fn unit_bytes(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_lowercase();
    if matches!(unit.as_str(), "" | "b") {
        return Some(1);
    }
    let (prefix, rest) = unit.split_at_checked(1)?;
    let power = "kmgtpe".find(prefix)? + 1;
    matches!(rest, "" | "b" | "i" | "ib").then(|| 1 << (10 * power))
}

/// A length of time, above zero: `500ms`, `3s`, `1h 30m`, `30d`, or a number of seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

    let duration = match text.trim().parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    duration.filter(|duration| !duration.is_zero() && *duration <= LONGEST).ok_or_else(|| {
        "write a time above zero and within ten years, such as 500ms, 3s, 12h or 30d".to_owned()
    })
}

/// An address to listen on: `HOST:PORT`, or a port alone, which is on loopback.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    const HINT: &str = "write HOST:PORT, such as 127.0.0.1:10809 or [::1]:10809";

    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let addresses = text.to_socket_addrs().map_err(|error| format!("{error}; {HINT}"))?;
    // `localhost` has both families, and more clients reach IPv4.
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| HINT.to_owned())
}

/// An array's UUID, as raidd or as mdadm prints it.
pub fn uuid(text: &str) -> Result<Uuid, String> {
    Uuid::try_parse(&text.trim().replace([':', '-'], ""))
        .map_err(|_| "a UUID has 32 hexadecimal digits; `raidd status` prints it".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_every_spelling() {
        for text in ["64K", "64k", "64KiB", "64kb", "64 KiB", "65536", "65536B", "0.0625M"] {
            assert_eq!(size(text), Ok(65536), "{text}");
        }
        assert_eq!(size("1.5M"), Ok(3 << 19));
        assert_eq!(size("8T"), Ok(8 << 40));
        assert_eq!(size_or_zero("0"), Ok(0));
    }

    #[test]
    fn bad_sizes_are_refused() {
        let long = "9".repeat(60);
        for text in ["", "0", "K", ".", "-1", "1.5", "1,5M", "1.2.3M", "NaN", "8E", "1é", &long] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_positive_and_finite() {
        assert_eq!(duration("0.5"), Ok(Duration::from_millis(500)));
        assert_eq!(duration("1h 30m"), Ok(Duration::from_secs(5400)));
        for text in ["", "0", "0s", "-1", "NaN", "inf", "1e300", "soon", "99years"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_port_alone_is_on_loopback() {
        for text in ["10809", ":10809", "127.0.0.1:10809"] {
            assert_eq!(address(text).unwrap().to_string(), "127.0.0.1:10809");
        }
        assert!(address("127.0.0.1").is_err());
        assert!(address("127.0.0.1:70000").is_err());
    }
}
