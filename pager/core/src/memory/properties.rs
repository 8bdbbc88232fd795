//! Any sequence of changes keeps the store's counts true, and each process's pages its own.

use std::collections::{BTreeMap, HashMap};

use proptest::prelude::*;

use super::{EVERYWHERE, Sharing, State, Store};
use crate::device::{DeviceSpec, Tier};
use crate::host::Content;
use crate::ids::{Digest, PageNumber, ProcessId, Slot};
use crate::model::Profile;
use crate::swap::Swap;

const PROCESSES: u32 = 4;
/// Three leaves.
const PAGES: u64 = 48;

#[derive(Clone, Debug)]
enum Change {
    /// Maps the page, and writes this to it unless it is 0.
    Touch(u64, u8),
    /// The page takes its next step out.
    Evict(u64),
    Discard(u64, u64),
    /// From the first half of the pages to the second.
    Remap(u64, u64, u64),
    Fork {
        child: u32,
        is_protected: bool,
    },
}

fn change() -> impl Strategy<Value = Change> {
    let quarter = || 0..PAGES / 4;
    prop_oneof![
        6 => (0..PAGES, 0..4_u8).prop_map(|(page, value)| Change::Touch(page, value)),
        8 => (0..PAGES).prop_map(Change::Evict),
        1 => (0..PAGES, 0..PAGES).prop_map(|(first, count)| Change::Discard(first, count)),
        1 => (quarter(), quarter(), quarter()).prop_map(|(a, b, c)| Change::Remap(a, b, PAGES / 2 + c)),
        1 => (0..PROCESSES, any::<bool>()).prop_map(|(child, is_protected)| Change::Fork { child, is_protected }),
    ]
}

struct Model {
    store: Store,
    /// What each process must find in each of its pages.
    expected: Vec<BTreeMap<u64, u8>>,
    written: HashMap<Slot, Digest>,
}

fn digest(value: u8) -> Digest {
    Digest([value + 1; 16])
}

impl Model {
    fn new() -> Self {
        let mut store = Store::new(Swap::new(&[DeviceSpec {
            tier: Tier::Ssd,
            capacity_pages: 4096,
            speed: Profile::Sata.speed(Tier::Ssd),
        }]));
        (0..PROCESSES).for_each(|process| store.attach(ProcessId(process)));
        let expected = vec![BTreeMap::new(); PROCESSES as usize];
        Self {
            store,
            expected,
            written: HashMap::new(),
        }
    }

    fn apply(&mut self, process: ProcessId, change: &Change) {
        match *change {
            Change::Touch(page, value) => {
                let id = self.store.find_or_add(process, PageNumber(page));
                let id = self.store.make_private(process, id);
                self.store.note_mapped(id, State::Young);
                let expected = self.expected[process.index()].entry(page).or_default();
                *expected = if value == 0 { *expected } else { value };
            }
            Change::Evict(page) => self.evict(process, page),
            Change::Discard(first, count) => self.discard(process, first, count),
            Change::Remap(first, count, to) => {
                self.discard(process, to, count);
                let from = PageNumber(first)..PageNumber(first + count);
                self.store.remap(process, &from, PageNumber(to));
                let expected = &mut self.expected[process.index()];
                let moved = expected.range(first..first + count);
                let moved: Vec<_> = moved
                    .map(|(page, &value)| (page - first + to, value))
                    .collect();
                expected.extend(moved);
                self.discard(process, first, count);
            }
            Change::Fork { child, .. } if child == process.0 => {}
            Change::Fork {
                child,
                is_protected,
            } => self.fork(process, ProcessId(child), is_protected),
        }
    }

    fn evict(&mut self, process: ProcessId, page: u64) {
        let Some((&page, &value)) = self.expected[process.index()].range(page..).next() else {
            return;
        };
        let store = &mut self.store;
        let id = store.find(process, PageNumber(page)).unwrap();
        if store[id].state().is_mapped() {
            let (id, frame) = (
                store.make_private(process, id),
                store.frames_mut().allocate(),
            );
            store.note_taken(id, frame, Content::Data(digest(value)));
            store.merge_with_twin(id);
            return;
        }
        if store.tier(id).is_none() {
            let (slot, _) = store.swap_mut().allocate(Tier::Ssd, 1).unwrap();
            self.written.insert(slot, store[id].digest());
            store.give_slot(id, slot, false);
        }
        store.set_state(id, State::Out);
    }

    fn discard(&mut self, process: ProcessId, first: u64, count: u64) {
        self.store
            .discard(process, &(PageNumber(first)..PageNumber(first + count)));
        self.expected[process.index()].retain(|page, _| !(first..first + count).contains(page));
    }

    fn fork(&mut self, parent: ProcessId, child: ProcessId, is_protected: bool) {
        let store = &mut self.store;
        store.detach(child);
        store.attach(child);
        for leaf in store.pages.leaves(&store.spaces[parent].table, &EVERYWHERE) {
            if is_protected && store.pages.sharing(leaf) == Sharing::Private {
                store.pages.set_protected(leaf, true);
            }
        }
        let before = store.resident();
        store.fork(parent, child);
        assert!(!is_protected || store.resident() == before);
        self.expected[child.index()] = self.expected[parent.index()].clone();
    }

    fn check(&self) {
        let store = &self.store;
        store.audit(std::iter::empty(), std::iter::empty());
        for (process, expected) in (0..).map(ProcessId).zip(&self.expected) {
            let present: Vec<_> = store.present(process, &EVERYWHERE).collect();
            let numbers = present.iter().map(|&id| store.pages().number(id).0);
            assert!(numbers.eq(expected.keys().copied()));
            for (page, &value) in present.iter().map(|&id| &store[id]).zip(expected.values()) {
                assert!(page.state().is_mapped() || page.digest() == digest(value));
                assert!(
                    page.slots()
                        .all(|slot| self.written[&slot] == page.digest())
                );
            }
        }
    }
}

proptest! {
    #[test]
    fn every_process_keeps_its_own_pages(changes in prop::collection::vec((0..PROCESSES, change()), 0..300)) {
        let mut model = Model::new();
        for (process, change) in &changes {
            model.apply(ProcessId(*process), change);
            model.check();
        }
        (0..PROCESSES).for_each(|process| model.store.detach(ProcessId(process)));
        let frames = model.store.frames();
        prop_assert_eq!((frames.backed() - frames.idle(), model.store.swap().used()), (0, 0));
    }
}
