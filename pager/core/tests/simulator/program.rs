//! Simulated programs, which know what each of their pages must hold.

use std::collections::BTreeMap;

use crate::machine::{END_OF_MAPPINGS, FIRST_DATA};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Forward,
    Backward,
    Strided,
    /// The same shuffle in every pass.
    Shuffled,
    Random,
    /// Nine touches of ten fall in a tenth of the pages.
    Skewed,
}

impl Order {
    pub const ALL: [Self; 6] = [
        Self::Forward,
        Self::Backward,
        Self::Strided,
        Self::Shuffled,
        Self::Random,
        Self::Skewed,
    ];
}

pub enum Touch {
    Read,
    Wrote,
    /// It wants to write to a protected page, and stays there.
    Refused,
}

#[derive(Clone)]
pub struct Thread {
    pub order: Order,
    /// The share of its touches that write.
    pub writes: f64,
    pub step: u64,
    /// The page that it is about to touch, or asleep on.
    pub page: u64,
}

#[derive(Clone)]
pub struct Program {
    /// Its threads use this many pages, which end where the mappings do.
    pub pages: u64,
    pub threads: Vec<Thread>,
    /// What each page must hold. A missing one is zeros.
    pub expected: BTreeMap<u64, u64>,
    /// It waits for something other than the pool.
    pub is_asleep: bool,
    pub has_clients: bool,
}

impl Program {
    pub fn new(pages: u64, orders: &[Order], writes: f64) -> Self {
        let thread = |&order: &Order| Thread {
            order,
            writes,
            step: 0,
            page: END_OF_MAPPINGS - pages,
        };
        Self {
            pages,
            threads: orders.iter().map(thread).collect(),
            expected: BTreeMap::new(),
            is_asleep: false,
            has_clients: false,
        }
    }

    pub fn first_page(&self) -> u64 {
        END_OF_MAPPINGS - self.pages
    }

    /// Checks the page that a thread is at, perhaps rewrites it, and moves the thread on.
    pub fn touch(
        &mut self,
        thread: usize,
        value: &mut u64,
        is_protected: bool,
        random: &mut fastrand::Rng,
    ) -> Touch {
        let (first, pages) = (self.first_page(), self.pages);
        let thread = &mut self.threads[thread];
        let expected = self.expected.entry(thread.page).or_default();
        assert_eq!(value, expected, "page {} has wrong bytes", thread.page);
        let writes = *value == 0 || random.f64() < thread.writes;
        if writes && is_protected {
            return Touch::Refused;
        }
        if writes {
            let filled = random.u32(..256) == 0;
            *value = random.u64(if filled {
                0..FIRST_DATA
            } else {
                FIRST_DATA..1 << 60
            });
            *expected = *value;
        }
        thread.step += 1;
        let step = thread.step % pages;
        let offset = match thread.order {
            Order::Forward => step,
            Order::Backward => pages - 1 - step,
            Order::Strided => step * 7 % pages,
            Order::Shuffled => shuffle(step, pages),
            Order::Skewed if random.u32(..10) > 0 => random.u64(..pages.div_ceil(10)),
            Order::Random | Order::Skewed => random.u64(..pages),
        };
        thread.page = first + offset;
        if writes { Touch::Wrote } else { Touch::Read }
    }
}

/// A fixed permutation of `0..count` without a stride.
fn shuffle(mut index: u64, count: u64) -> u64 {
    let mask = count.next_power_of_two() - 1;
    loop {
        for _ in 0..3 {
            index = (index * 2_654_435_761 + 12345) & mask;
            index ^= index >> 5;
        }
        if index < count {
            return index;
        }
    }
}
