//! Sizes, rates and stall bounds as people type them.

use std::{fmt, str::FromStr};

/// Far beyond any device, and still exact as a float.
const MAX_RATE: f64 = (1u64 << 50) as f64;

/// Says what is wrong with a value, and what a right one looks like.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) &'static str);

/// Parses a number of bytes. Every unit is a power of 1024: `128m` and `128MB` are `128MiB`.
pub fn parse_size(text: &str) -> Result<u64, ParseError> {
    parse_bytes(text, parse_size::Config::new().with_binary())
}

/// Parses the size of a part of the budget, which is nothing or holds pages.
pub fn parse_part(text: &str) -> Result<u64, ParseError> {
    match parse_size(text)? {
        1..4096 => Err(ParseError(
            "that is less than a page: give a size with its unit, such as 64M, or 0",
        )),
        bytes => Ok(bytes),
    }
}

fn parse_bytes(text: &str, units: parse_size::Config) -> Result<u64, ParseError> {
    let text = text.trim();
    let malformed = ParseError("a size is a number and a unit, such as 128M or 1.5G");
    if !text
        .strip_prefix('.')
        .unwrap_or(text)
        .starts_with(|first: char| first.is_ascii_digit())
    {
        return Err(malformed);
    }
    let bare = parse_decimal(text.trim_end_matches(['b', 'B']).trim_end());
    if bare.is_some_and(|bytes| bytes.fract() != 0.0) {
        return Err(ParseError(
            "a size with a fraction needs its unit, such as 0.5G",
        ));
    }
    match units.parse_size(format!("0{text}")) {
        Ok(bytes) if i64::try_from(bytes).is_ok() => Ok(bytes),
        Ok(_) | Err(parse_size::Error::PosOverflow) => {
            Err(ParseError("that size is too large: the limit is 8 EiB"))
        }
        Err(_) => Err(malformed),
    }
}

/// Parses a rate such as `20M/s` or `300G/day` into whole bytes a second, rounded down.
pub fn parse_rate(text: &str) -> Result<u64, ParseError> {
    let malformed = || ParseError("a rate is a size over a time, such as 20M/s or 300G/day");
    let (size, period) = text.split_once('/').ok_or_else(malformed)?;
    let bytes = parse_size(size).map_err(|_| malformed())?;
    let seconds = parse_period(period).ok_or_else(malformed)?;
    per_second(bytes, seconds)
}

#[expect(
    clippy::cast_possible_truncation,
    reason = "rounding down keeps a limit"
)]
fn per_second(bytes: u64, seconds: f64) -> Result<u64, ParseError> {
    match (bytes as f64 / seconds).min(MAX_RATE) as u64 {
        0 => Err(ParseError("a rate must be at least 1 byte a second")),
        rate => Ok(rate),
    }
}

/// A drive's rating and how long the drive should last, such as `600TB/5y`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endurance {
    pub rating_bytes: u64,
    /// The rate that uses the rating up in that time.
    pub bytes_per_second: u64,
    text: String,
}

impl FromStr for Endurance {
    type Err = ParseError;

    /// Makers rate drives in powers of 1000. Reading `TB` as `TiB` would wear one out a tenth early.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let malformed =
            || ParseError("an endurance is a drive's rating over its lifetime, such as 600TB/5y");
        let (rating, lifetime) = text.split_once('/').ok_or_else(malformed)?;
        let rating = rating.trim().trim_end_matches(['W', 'w']);
        let rating_bytes =
            parse_bytes(rating, parse_size::Config::new()).map_err(|_| malformed())?;
        let seconds = parse_period(lifetime).ok_or_else(malformed)?;
        Ok(Self {
            rating_bytes,
            bytes_per_second: per_second(rating_bytes, seconds)?,
            text: text.to_owned(),
        })
    }
}

impl fmt::Display for Endurance {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

/// The seconds in `day`, `5y` and the like.
fn parse_period(text: &str) -> Option<f64> {
    const DAY: f64 = 86_400.0;
    let text = text.trim().to_ascii_lowercase();
    let (count, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let count = match count.trim() {
        "" => 1.0,
        count => parse_decimal(count)?,
    };
    let unit = match unit {
        "s" | "sec" | "second" | "seconds" => 1.0,
        "min" | "minute" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7.0 * DAY,
        "y" | "year" | "years" => 365.25 * DAY,
        _ => return None,
    };
    (count > 0.0).then_some(count * unit)
}

/// Parses a stall bound into a ratio above 0 and up to 1. `70%`, `70` and `0.7` are the same.
pub fn parse_bound(text: &str) -> Result<f64, ParseError> {
    let text = text.trim();
    let percentage = text.strip_suffix('%').map(str::trim_end);
    let number = parse_decimal(percentage.unwrap_or(text)).ok_or(ParseError(
        "a bound is a share of the time, such as 70%, 70 or 0.7",
    ))?;
    if percentage.is_none() && number == 1.0 {
        return Err(ParseError("1 is ambiguous: write 1% or 100%"));
    }
    let is_ratio = percentage.is_none() && number < 1.0;
    let ratio = if is_ratio { number } else { number / 100.0 };
    if ratio > 0.0 && ratio <= 1.0 {
        Ok(ratio)
    } else {
        Err(ParseError("a bound must be above 0% and at most 100%"))
    }
}

/// Unlike `str::parse`, this takes no exponent, `inf` or `NaN`.
fn parse_decimal(text: &str) -> Option<f64> {
    let plain = text.bytes().all(|byte| b"0123456789.-".contains(&byte));
    let number: f64 = text.parse().ok()?;
    (plain && number.is_finite()).then_some(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_size_is_binary() {
        for text in ["128M", "128m", "128MB", "128MiB", " 128 mib\r", "134217728"] {
            assert_eq!(parse_size(text), Ok(1 << 27), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
        assert_eq!(parse_size("0"), Ok(0));
        assert_eq!(parse_size(".5G"), Ok(1 << 29));
        assert_eq!(parse_size("4096.0"), Ok(4096));
        assert_eq!(parse_rate(".5M/s"), Ok(1 << 19));
    }

    #[test]
    fn a_share_is_not_taken_for_bytes() {
        for text in ["0.5", ".5", "1.5", "0.25 B", ".", ".G"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        for text in ["0.5", "1", "50", "50%"] {
            assert!(parse_part(text).is_err(), "{text}");
        }
        assert_eq!(["0", "4K"].map(parse_part), [Ok(0), Ok(4096)]);
    }

    #[test]
    fn senseless_sizes_are_refused() {
        for text in ["", "M", "-1G", "12Q", "1.2.3M", "1,5G", "NaN", "99999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_are_bytes_a_second() {
        assert_eq!(parse_rate("20M/s"), Ok(20 << 20));
        assert_eq!(parse_rate("86400K/Day"), Ok(1024));
        assert_eq!(parse_rate("10T/5y"), parse_rate("2T/year"));
        for text in [
            "20M", "/s", "0/s", "1G/0d", "1G/-1d", "1G/moon", "1G/", "1K/day",
        ] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_drives_rating_is_decimal() {
        for text in [
            "600TB/5y",
            "600T/5years",
            "600 TBW / 5 y",
            ".6pb/5Y",
            "0.6pb/5Y",
        ] {
            let endurance: Endurance = text.parse().unwrap();
            assert_eq!(endurance.rating_bytes, 600_000_000_000_000, "{text}");
            assert_eq!(endurance.bytes_per_second, 3_802_570, "{text}");
        }
        let binary: Endurance = "1TiB/1y".parse().unwrap();
        assert_eq!(binary.rating_bytes, 1 << 40);
        for text in ["600TB", "600/5y", "/5y", "600TB/5", "600TB/0y", "-1TB/1y"] {
            assert!(text.parse::<Endurance>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_bound_has_three_spellings() {
        for text in ["70%", "70", "0.7", ".7", "70 %"] {
            assert_eq!(parse_bound(text), Ok(0.7), "{text}");
        }
        assert_eq!(parse_bound("1%"), Ok(0.01));
        assert_eq!(parse_bound("0.5%"), Ok(0.005));
        assert_eq!(parse_bound("100"), Ok(1.0));
    }

    #[test]
    fn doubtful_bounds_are_refused() {
        for text in ["1", "1.0"] {
            let error = parse_bound(text).unwrap_err();
            assert!(error.to_string().contains("ambiguous"));
        }
        for text in ["", "%", "0", "-5%", "101", "NaN", "inf", "7e1", "70%%"] {
            assert!(parse_bound(text).is_err(), "{text}");
        }
    }
}
