//! Spares the work of compressing what does not compress.

/// Skips ever more pages while a process's data does not compress.
#[derive(Default)]
pub(crate) struct Backoff {
    failures: u32,
    skips: u32,
}

impl Backoff {
    pub fn is_skipping(&self) -> bool {
        self.skips > 0
    }

    pub fn should_try(&mut self) -> bool {
        let skip = self.skips > 0;
        self.skips -= u32::from(skip);
        !skip
    }

    pub fn note(&mut self, compressed: bool) {
        self.failures = if compressed {
            0
        } else {
            (self.failures + 1).min(13)
        };
        self.skips = (1 << self.failures) >> 6;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tries(backoff: &mut Backoff, pages: usize, compresses: bool) -> usize {
        let tried = |_: &usize| {
            let tried = backoff.should_try();
            if tried {
                backoff.note(compresses);
            }
            tried
        };
        (0..pages).filter(tried).count()
    }

    #[test]
    fn compression_backs_off_and_resumes() {
        let mut backoff = Backoff::default();
        assert_eq!(tries(&mut backoff, 1000, true), 1000);
        tries(&mut backoff, 1000, false);
        assert_eq!(tries(&mut backoff, 129 * 100, false), 100);
        assert!(tries(&mut backoff, 1000, true) >= 1000 - 128);
    }
}
