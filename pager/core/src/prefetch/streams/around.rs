//! How far a fault that no stream expects is worth reading around.
//!
//! The process's later faults show which slots near one were needed soon after it. They are
//! counted by side and distance, and separately for faults that were themselves near another.

use std::collections::VecDeque;

use crate::ids::Slot;

/// A neighbour is looked for among this many of a process's latest major faults.
const RECENT_FAULTS: usize = 16;
const REMEMBERED_FAULTS: f64 = 64.0;
/// The outer edge of each band of distances, in slots.
const BANDS: [usize; 4] = [1, 3, 7, 15];

/// The pages that were needed in each band, for one fault: before its slot, and after it.
type Needs = [[f64; BANDS.len()]; 2];

pub(super) struct ReadAround {
    /// The latest faults, and whether each was near an earlier one.
    recent: VecDeque<(Slot, bool)>,
    /// After a far fault, and after a near one.
    needs: [Needs; 2],
}

impl Default for ReadAround {
    fn default() -> Self {
        Self {
            recent: VecDeque::new(),
            needs: [Needs::default(), [[1.0; BANDS.len()]; 2]],
        }
    }
}

impl ReadAround {
    /// Notes a major fault, and returns how many slots to read before it and after it, given that
    /// reading a page costs `price` times the wait for one.
    pub fn reach(&mut self, slot: Slot, price: f64) -> [usize; 2] {
        let is_near = self.note_need(slot);
        self.recent.truncate(RECENT_FAULTS - 1);
        self.recent.push_front((slot, is_near));
        let needs = &mut self.needs[usize::from(is_near)];
        for need in needs.as_flattened_mut() {
            *need -= *need / REMEMBERED_FAULTS;
        }
        needs.map(|side| {
            let (mut best, mut needed) = ((0, 0.0), 0.0);
            for (edge, need) in BANDS.into_iter().zip(side) {
                needed += need;
                let gain = needed - price * edge as f64;
                if gain > best.1 {
                    best = (edge, gain);
                }
            }
            best.0
        })
    }

    /// The page in this slot is needed. Says whether that is near a recent fault.
    pub fn note_need(&mut self, slot: Slot) -> bool {
        let distance = |other: Slot| other.index().abs_diff(slot.index()) as usize;
        let on_device = self
            .recent
            .iter()
            .filter(|(other, _)| other.device() == slot.device());
        let nearest = on_device.min_by_key(|(other, _)| distance(*other));
        let Some(&(fault, was_near)) = nearest else {
            return false;
        };
        let Some(band) = BANDS.iter().position(|&edge| distance(fault) <= edge) else {
            return false;
        };
        self.needs[usize::from(was_near)][usize::from(slot > fault)][band] +=
            1.0 / REMEMBERED_FAULTS;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The reach of a far fault, after many that were each followed by needs at these distances.
    fn learned(distances: &[i32], price: f64) -> [usize; 2] {
        let mut around = ReadAround::default();
        let mut reach = [0; 2];
        for fault in 1..500 {
            let slot = Slot::new(0, 100 * fault);
            reach = around.reach(slot, price);
            for &distance in distances {
                around.note_need(slot.offset(distance).unwrap());
            }
        }
        reach
    }

    #[test]
    fn faults_that_come_alone_are_read_alone() {
        assert_eq!(learned(&[], 0.01), [0, 0]);
        assert_eq!(learned(&[40], 0.01), [0, 0]);
    }

    #[test]
    fn the_reach_covers_the_side_and_distance_of_the_needs() {
        assert_eq!(learned(&[1], 0.05), [0, 1]);
        assert_eq!(learned(&[-3, 12], 0.05), [3, 15]);
    }

    #[test]
    fn a_far_need_is_not_worth_many_dear_pages() {
        assert_eq!(learned(&[1, 12], 0.2), [0, 1]);
    }
}
