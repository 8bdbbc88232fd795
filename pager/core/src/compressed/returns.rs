//! How soon the pages that have left come back.
//!
//! A page's refault distance counts all that have left after it. Its *depth* counts only those of
//! them that are still away, and so is the memory that would have kept it. The one follows from the
//! other by the share of pages that stay away for so long.

/// Each doubling of the distance has 2 to this power of classes.
const CLASS_BITS: u32 = 2;
/// Shorter distances are not told apart.
const SHORTEST: usize = 16;
const CLASSES: usize = 26 << CLASS_BITS;

fn class_of(distance: usize) -> usize {
    let doublings = (distance / SHORTEST + 1).ilog2();
    let step = (distance + SHORTEST) >> (doublings + SHORTEST.ilog2() - CLASS_BITS);
    let class = ((doublings as usize) << CLASS_BITS) + step - (1 << CLASS_BITS);
    class.min(CLASSES - 1)
}

fn width_of(class: usize) -> f64 {
    ((SHORTEST >> CLASS_BITS) << (class >> CLASS_BITS)) as f64
}

/// Counts that fade.
pub(super) struct Returns {
    evicted: f64,
    /// By class of distance: all returns, and those that a thread has waited for.
    all: [f64; CLASSES],
    faults: [f64; CLASSES],
}

impl Default for Returns {
    fn default() -> Self {
        Self {
            evicted: 0.0,
            all: [0.0; CLASSES],
            faults: [0.0; CLASSES],
        }
    }
}

impl Returns {
    pub fn note_evicted(&mut self, pages: usize) {
        self.evicted += pages as f64;
    }

    pub fn note_return(&mut self, distance: usize) {
        self.all[class_of(distance)] += 1.0;
    }

    /// It stands for so many pages. Their returns are noted too.
    pub fn note_fault(&mut self, distance: usize, pages: f64) {
        self.faults[class_of(distance)] += pages;
    }

    pub fn fade(&mut self, kept: f64) {
        let counts = self.all.iter_mut().chain(&mut self.faults);
        (counts.chain([&mut self.evicted])).for_each(|count| *count *= kept);
    }

    /// The faults on pages that are less deep than this, for each page that leaves.
    pub fn faults_within(&self, depth: f64) -> f64 {
        self.within(&self.faults, depth)
    }

    /// The same for the returns that no thread has waited for.
    pub fn others_within(&self, depth: f64) -> f64 {
        (self.within(&self.all, depth) - self.faults_within(depth)).max(0.0)
    }

    fn within(&self, counts: &[f64; CLASSES], depth: f64) -> f64 {
        // Pages that were read ahead in vain count as returns, and leave again uncounted.
        let evicted = self.evicted.max(self.all.iter().sum()).max(1.0);
        let (mut left, mut away, mut sum) = (depth, evicted, 0.0);
        for (class, count) in counts.iter().enumerate() {
            let deepening = width_of(class) * (away - self.all[class] / 2.0) / evicted;
            if deepening > left {
                sum += count * left / deepening;
                break;
            }
            sum += count;
            (left, away) = (left - deepening, away - self.all[class]);
        }
        sum / self.evicted.max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(distances: impl Iterator<Item = usize>) -> Returns {
        let mut returns = Returns::default();
        for distance in distances {
            returns.note_evicted(1);
            returns.note_return(distance);
            returns.note_fault(distance, 1.0);
        }
        returns
    }

    #[test]
    fn the_classes_follow_each_other_with_their_widths() {
        let mut start = 0;
        for class in 0..CLASSES {
            assert_eq!(class_of(start), class);
            start += crate::whole(width_of(class));
            assert_eq!(class_of(start - 1), class);
        }
        assert_eq!(class_of(usize::MAX / 2), CLASSES - 1);
    }

    #[test]
    fn a_loop_gains_nothing_until_all_of_it_stays() {
        let returns = of(std::iter::repeat_n(5000, 100));
        assert_eq!(returns.faults_within(4000.0), 0.0);
        assert_eq!(returns.faults_within(5200.0), 1.0);
    }

    #[test]
    fn random_touches_gain_in_proportion() {
        let (away, mut random) = (10_000.0, fastrand::Rng::with_seed(1));
        let distances = std::iter::repeat_with(|| crate::whole(-away * (1.0 - random.f64()).ln()));
        let returns = of(distances.take(50_000));
        for share in [0.1, 0.5, 0.9] {
            assert!((returns.faults_within(share * away) - share).abs() < 0.02);
        }
    }
}
