//! How much of a device's reading is sequential.

use std::ops::Range;

use crate::PAGE_SIZE;
use crate::device::Direction;

const LONG_PAGES: usize = (1 << 20) / PAGE_SIZE;
/// A disk passes over so few slots without a seek.
const LONGEST_GAP: u32 = 32;

/// A stretch is reads that the device serves one after the other, each just after the last.
#[derive(Default)]
pub(super) struct Stretches {
    end: u32,
    pages: usize,
    /// Of the long stretches that have ended.
    earlier: usize,
}

impl Stretches {
    pub fn note(&mut self, direction: Direction, slots: Range<u32>) {
        // A slot in which a compressed page ends is read again with those that begin there.
        let gap = (slots.start + 1).checked_sub(self.end);
        if direction == Direction::Write || gap.is_none_or(|gap| gap > LONGEST_GAP) {
            (self.earlier, self.pages) = (self.long_pages(), 0);
        }
        if direction == Direction::Read {
            self.end = slots.end;
            self.pages += slots.len();
        }
    }

    /// The pages that were read in stretches of 1 MiB or more.
    pub fn long_pages(&self) -> usize {
        self.earlier + usize::from(self.pages >= LONG_PAGES) * self.pages
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Direction::{Read, Write};

    #[test]
    fn a_seek_or_a_write_ends_a_stretch() {
        let half = crate::narrow(LONG_PAGES / 2);
        let long_pages = |second: u32, is_interrupted: bool| {
            let mut stretches = Stretches::default();
            stretches.note(Read, 5000..5000 + half);
            if is_interrupted {
                stretches.note(Write, 9000..9001);
            }
            stretches.note(Read, second..second + half);
            stretches.note(Read, 0..1);
            stretches.long_pages()
        };
        assert_eq!(long_pages(5003 + half, false), LONG_PAGES);
        assert_eq!(long_pages(5003 + half, true), 0);
        assert_eq!(long_pages(5100 + half, false), 0);
        assert_eq!(long_pages(5000 - half, false), 0);
    }
}
