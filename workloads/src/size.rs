//! Sizes on the workloads' command lines.

pub const MIB: usize = 1 << 20;

/// A size as `hybridswap` reads it, but never 0.
pub fn parse(text: &str) -> Result<usize, String> {
    let bytes = hybridswap_protocol::parse_size(text).map_err(|error| error.to_string())?;
    let bytes = usize::try_from(bytes).ok().filter(|&bytes| bytes > 0);
    bytes.ok_or_else(|| "expected a size such as 64K, 128M or 2G".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_are_binary_and_nonsense_is_refused() {
        assert_eq!(parse("128M"), Ok(128 * MIB));
        assert_eq!(parse("1gib"), Ok(1 << 30));
        for text in ["", "M", "0", "-1M", "12X", "99999999999999G"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
