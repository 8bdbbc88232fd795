//! Chooses the files for the SSD. Every selection stops at the first file that does not fit.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::miner::{Item, Pattern};
use super::pace::Pace;

/// Files are numbered in the order of their first access.
#[derive(Clone, Copy)]
pub(super) struct File {
    /// Its place on the disk, in the unit of its size.
    pub start: u32,
    pub size: u32,
    pub frequency: u32,
}

impl File {
    /// From the end of the file before, or from the start of the disk.
    pub fn seek_from(self, before: Option<&Self>) -> u64 {
        let end = before.map_or(0, |file| u64::from(file.start) + u64::from(file.size));
        end.abs_diff(self.start.into())
    }

    /// Frequency over size, in fixed point.
    pub fn density(self) -> u64 {
        (u64::from(self.frequency) << 16) / u64::from(self.size)
    }
}

pub(super) struct Choice<'a> {
    files: &'a [File],
    is_chosen: Vec<bool>,
    room: u64,
    is_full: bool,
    /// The best first.
    pub chosen: Vec<Item>,
}

impl<'a> Choice<'a> {
    pub fn new(files: &'a [File], room: u64) -> Self {
        Self {
            files,
            is_chosen: vec![false; files.len()],
            room,
            is_full: false,
            chosen: Vec::new(),
        }
    }

    fn add(&mut self, item: Item) {
        if self.is_full || self.is_chosen[item as usize] {
            return;
        }
        let Some(room) = self.room.checked_sub(self.files[item as usize].size.into()) else {
            self.is_full = true;
            return;
        };
        (self.room, self.is_chosen[item as usize]) = (room, true);
        self.chosen.push(item);
    }

    /// The highest scores first, and of equal ones the lowest place.
    pub async fn by_score(&mut self, score: fn(File) -> u64, pace: &mut Pace) {
        let mut ranked = BinaryHeap::with_capacity(self.files.len());
        for (item, &file) in (0..).zip(self.files) {
            pace.step().await;
            ranked.push((score(file), Reverse(file.start), item));
        }
        while let Some((_, _, item)) = ranked.pop().filter(|_| !self.is_full) {
            pace.step().await;
            self.add(item);
        }
    }

    /// The longest seek first. Taking a file away gives the one after it a new seek.
    pub async fn by_distance(&mut self, pace: &mut Pace) {
        let files = self.files;
        let seek = |index: usize, before: Option<usize>| {
            files[index].seek_from(before.map(|before| &files[before]))
        };
        let mut neighbours = Vec::with_capacity(files.len());
        let mut ranked = BinaryHeap::with_capacity(2 * files.len());
        for index in 0..files.len() {
            pace.step().await;
            neighbours.push((index.checked_sub(1), index + 1));
            ranked.push((seek(index, index.checked_sub(1)), index));
        }
        while let Some((distance, index)) = ranked.pop().filter(|_| !self.is_full) {
            pace.step().await;
            let (before, after) = neighbours[index];
            if self.is_chosen[index] || distance != seek(index, before) {
                continue;
            }
            self.add(crate::narrow(index));
            if let Some(before) = before {
                neighbours[before].1 = after;
            }
            if after < files.len() {
                neighbours[after].0 = before;
                ranked.push((seek(after, before), after));
            }
        }
    }

    /// The patterns by support and then by `seeking`, and each one's members by density.
    pub async fn by_patterns(
        &mut self,
        patterns: &[Pattern],
        seeking: impl Fn(&[Item]) -> u64,
        pace: &mut Pace,
    ) {
        let mut ranked = BinaryHeap::with_capacity(patterns.len());
        for pattern in patterns {
            pace.step().await;
            ranked.push((
                pattern.support,
                seeking(pattern.items.as_slice()),
                pattern.items,
            ));
        }
        while let Some((_, _, items)) = ranked.pop().filter(|_| !self.is_full) {
            pace.step().await;
            let mut members = items.as_slice().to_vec();
            members.sort_by_key(|&item| Reverse(self.files[item as usize].density()));
            members.into_iter().for_each(|item| self.add(item));
        }
    }
}

/// The distance that the head goes from each of the files to the next.
pub(super) fn seeking(files: &[File], items: &[Item]) -> u64 {
    let seek = |pair: &[Item]| files[pair[1] as usize].seek_from(Some(&files[pair[0] as usize]));
    items.windows(2).map(seek).sum()
}
