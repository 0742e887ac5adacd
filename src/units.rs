//! Sizes and times, read as people type them.

use std::time::Duration;

use bytesize::ByteSize;

/// Reads `4096`, `1MiB` or `10 GB`. MB is a power of ten and MiB a power of two. A lone letter, as
/// in `4k`, is a power of two, as it is for `dd` and `fio`.
pub fn size(text: &str) -> Result<u64, String> {
    let mut text = spaced(text);
    if text.ends_with(|c| "kKmMgGtTpP".contains(c)) {
        text.push_str("iB");
    }
    match text.parse::<ByteSize>() {
        // The parser saturates.
        Ok(size) if size.as_u64() < u64::MAX => Ok(size.as_u64()),
        _ => Err("give a size such as 4096, 1MiB or 1.5 GB".into()),
    }
}

/// Reads `30s`, `2 min` or `1h 30m`. A bare number is in seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = spaced(text).to_ascii_lowercase();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text).ok(),
    };
    duration.ok_or_else(|| "give a time such as 30, 30s, 500ms or 1.5 min".into())
}

/// Word processors put a no-break space between a number and its unit.
fn spaced(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

pub fn show_size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

pub fn show_duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_typed() {
        for (text, bytes) in [
            ("4096", 4096),
            ("4k", 4096),
            ("1MiB", 1 << 20),
            (" 1.5 gib ", 3 << 29),
            ("10 GB", 10_000_000_000),
            ("10\u{a0}GB", 10_000_000_000),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "k", "-1", "1,5 GB", "3 apples", "99999999999 PiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn times_are_read_as_typed() {
        for (text, millis) in [
            ("30", 30_000),
            ("0.5", 500),
            ("30 S", 30_000),
            ("500ms", 500),
            ("1.5 min", 90_000),
            ("1m 30s", 90_000),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "-1", "inf", "1,5s", "soon"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
