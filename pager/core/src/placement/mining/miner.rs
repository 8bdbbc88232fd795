//! Finds the closed frequent subsequences of a database of sequences.
//!
//! A pattern grows by one item at a time, from the places where its occurrences end. Then each
//! pattern strikes out its own subsequences that have the same support.

use std::collections::{BTreeMap, BinaryHeap, HashMap};

use super::pace::Pace;
use crate::narrow;

/// Patterns are cut off here. A loop has more of them than can be listed, at each further length.
pub(super) const MAX_LENGTH: usize = 4;
const NONE: u32 = u32::MAX;

/// Items are numbered from 0 without gaps.
pub(super) type Item = u32;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The fewest sequences that a pattern must occur in.
    pub min_support: u32,
    /// The most items that may lie between two of a pattern's.
    pub max_gap: usize,
    /// The search stops at this many frequent patterns. It starts with the commonest items.
    pub max_patterns: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Items([Item; MAX_LENGTH]);

impl Items {
    const EMPTY: Self = Self([NONE; MAX_LENGTH]);

    pub fn as_slice(&self) -> &[Item] {
        &self.0[..self.0.partition_point(|&item| item != NONE)]
    }

    fn with(mut self, item: Item) -> Self {
        self.0[self.as_slice().len()] = item;
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pattern {
    pub items: Items,
    pub support: u32,
}

struct Place {
    item: Item,
    sequence: u32,
    /// The next place with the same item.
    next: u32,
}

#[derive(Clone, Copy)]
struct Occurrences {
    first: u32,
    last: u32,
    count: u32,
}

/// All sequences, one after another.
#[derive(Default)]
pub(super) struct Database {
    places: Vec<Place>,
    items: Vec<Occurrences>,
}

/// The places at which a pattern's occurrences end, in order, and how many sequences have one.
#[derive(Default)]
struct Ends {
    places: Vec<u32>,
    support: u32,
}

impl Database {
    /// Sequences come in order, and a new item has the next number.
    pub fn push(&mut self, sequence: u32, item: Item) {
        let place = narrow(self.places.len());
        self.places.push(Place {
            item,
            sequence,
            next: NONE,
        });
        match self.items.get_mut(item as usize) {
            Some(own) => {
                self.places[own.last as usize].next = place;
                (own.last, own.count) = (place, own.count + 1);
            }
            None => self.items.push(Occurrences {
                first: place,
                last: place,
                count: 1,
            }),
        }
    }

    fn add_end(&self, ends: &mut Ends, place: u32) {
        let sequence = |place: u32| self.places[place as usize].sequence;
        let is_new = ends
            .places
            .last()
            .is_none_or(|&last| sequence(last) != sequence(place));
        ends.support += u32::from(is_new);
        ends.places.push(place);
    }

    /// The patterns of two items or more.
    pub async fn frequent(&self, limits: Limits, pace: &mut Pace) -> Vec<Pattern> {
        let mut roots = BinaryHeap::new();
        for (item, own) in (0..).zip(&self.items) {
            pace.step().await;
            roots.extend((own.count >= limits.min_support).then_some((own.count, item)));
        }
        let mut found = Vec::new();
        while let Some((_, item)) = roots.pop() {
            let (mut ends, mut place) = (Ends::default(), self.items[item as usize].first);
            while place != NONE {
                pace.step().await;
                self.add_end(&mut ends, place);
                place = self.places[place as usize].next;
            }
            let mut open = vec![(Items::EMPTY.with(item), ends)];
            while let Some((prefix, ends)) = open.pop() {
                for (item, ends) in self.extensions(&ends, limits.max_gap, pace).await {
                    pace.step().await;
                    let (items, support) = (prefix.with(item), ends.support);
                    if support < limits.min_support {
                        continue;
                    }
                    if found.len() == limits.max_patterns {
                        return found;
                    }
                    found.push(Pattern { items, support });
                    open.extend((items.as_slice().len() < MAX_LENGTH).then_some((items, ends)));
                }
            }
        }
        found
    }

    async fn extensions(
        &self,
        ends: &Ends,
        max_gap: usize,
        pace: &mut Pace,
    ) -> BTreeMap<Item, Ends> {
        let mut extensions = BTreeMap::<Item, Ends>::new();
        let mut unseen = 0;
        for &end in &ends.places {
            let end = end as usize;
            let reach = (end + 2).saturating_add(max_gap).min(self.places.len());
            for place in unseen.max(end + 1)..reach {
                pace.step().await;
                let next = &self.places[place];
                if next.sequence != self.places[end].sequence {
                    break;
                }
                self.add_end(extensions.entry(next.item).or_default(), narrow(place));
                unseen = place + 1;
            }
        }
        extensions
    }
}

/// The patterns that are part of no other with the same support.
pub(super) async fn closed(patterns: &[Pattern], pace: &mut Pace) -> Vec<Pattern> {
    let mut supports = HashMap::with_capacity(patterns.len());
    for pattern in patterns {
        pace.step().await;
        supports.insert(pattern.items, pattern.support);
    }
    for pattern in patterns {
        let items = pattern.items.as_slice();
        let proper_parts = 1..(1u32 << items.len()) - 1;
        for part in proper_parts.filter(|part| part.count_ones() > 1) {
            pace.step().await;
            let kept = (0..).zip(items).filter(|(index, _)| part >> index & 1 == 1);
            let part = kept.fold(Items::EMPTY, |part, (_, &item)| part.with(item));
            if supports.get(&part) == Some(&pattern.support) {
                supports.remove(&part);
            }
        }
    }
    let mut closed = Vec::with_capacity(supports.len());
    for pattern in patterns {
        pace.step().await;
        closed.extend(supports.contains_key(&pattern.items).then_some(pattern));
    }
    closed
}
