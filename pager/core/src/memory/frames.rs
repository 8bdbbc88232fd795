//! Who uses which frame. A frame costs memory from its first use until it is released.

use crate::host::{Host, MAX_FRAMES};
use crate::ids::Frame;
use crate::narrow;

#[derive(Default)]
pub(crate) struct Frames {
    /// Pages and requests that hold each frame. Forked pages share one.
    users: Vec<u32>,
    /// Unused frames that still cost memory.
    idle: FrameSet,
    /// Unused frames that cost none.
    released: FrameSet,
}

impl Frames {
    /// Frames that cost memory.
    #[inline]
    pub fn backed(&self) -> usize {
        self.users.len() - self.released.len
    }

    #[inline]
    pub fn idle(&self) -> usize {
        self.idle.len
    }

    /// Prefers an idle frame. Successive calls give consecutive frames where they can, since
    /// those are mapped and transferred in one piece.
    pub fn allocate(&mut self) -> Frame {
        let reused = self.idle.take_next().or_else(|| self.released.take_next());
        let index = reused.unwrap_or_else(|| {
            assert!(self.users.len() < MAX_FRAMES as usize, "out of frames");
            self.users.push(0);
            self.users.len() - 1
        });
        self.users[index] = 1;
        Frame(narrow(index))
    }

    #[inline]
    pub fn share(&mut self, frame: Frame) {
        self.users[frame.0 as usize] += 1;
    }

    #[inline]
    pub fn free(&mut self, frame: Frame) {
        let index = frame.0 as usize;
        self.users[index] -= 1;
        if self.users[index] == 0 {
            self.idle.insert(index);
        }
    }

    /// Gives back the memory of up to `count` idle frames.
    pub fn release(&mut self, host: &mut impl Host, count: usize) {
        let taken = std::iter::from_fn(|| self.idle.take_next());
        let indices: Vec<_> = taken.take(count).collect();
        for run in indices.chunk_by(|a, b| a + 1 == *b) {
            host.release(Frame(narrow(run[0])), narrow(run.len()));
        }
        for index in indices {
            self.released.insert(index);
        }
    }

    /// Each frame's number of users.
    pub fn users(&self) -> &[u32] {
        &self.users
    }
}

/// A bitmap that is searched onwards from where the last search ended.
#[derive(Default)]
struct FrameSet {
    words: Vec<u64>,
    len: usize,
    cursor: usize,
}

impl FrameSet {
    fn insert(&mut self, index: usize) {
        if self.words.len() <= index / 64 {
            self.words.resize(index / 64 + 1, 0);
        }
        self.words[index / 64] |= 1 << (index % 64);
        self.len += 1;
    }

    fn take_next(&mut self) -> Option<usize> {
        self.len = self.len.checked_sub(1)?;
        let mut word = self.cursor / 64;
        let mut bits = self.words[word] & (u64::MAX << (self.cursor % 64));
        while bits == 0 {
            word = (word + 1) % self.words.len();
            bits = self.words[word];
        }
        self.cursor = word * 64 + bits.trailing_zeros() as usize;
        self.words[word] &= !(1 << (self.cursor % 64));
        Some(self.cursor)
    }
}
