//! What a part of the core keeps for each process.

use std::ops::{Index, IndexMut};

use crate::ids::ProcessId;

pub(crate) struct ProcessMap<T>(Vec<Option<T>>);

impl<T> Default for ProcessMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ProcessMap<T> {
    /// The lowest number that has no entry.
    pub fn vacant_id(&self) -> ProcessId {
        let index = self.0.iter().position(Option::is_none);
        ProcessId(crate::narrow(index.unwrap_or(self.0.len())))
    }

    pub fn insert(&mut self, id: ProcessId, value: T) {
        if self.0.len() <= id.index() {
            self.0.resize_with(id.index() + 1, || None);
        }
        self.0[id.index()] = Some(value);
    }

    pub fn remove(&mut self, id: ProcessId) -> Option<T> {
        self.0.get_mut(id.index())?.take()
    }

    #[inline]
    pub fn get(&self, id: ProcessId) -> Option<&T> {
        self.0.get(id.index())?.as_ref()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (ProcessId, &T)> {
        let numbered = (0..).map(ProcessId).zip(&self.0);
        numbered.filter_map(|(id, value)| Some((id, value.as_ref()?)))
    }

    #[inline]
    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }
}

impl<T> Index<ProcessId> for ProcessMap<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: ProcessId) -> &T {
        self.0[id.index()].as_ref().expect("an attached process")
    }
}

impl<T> IndexMut<ProcessId> for ProcessMap<T> {
    #[inline]
    fn index_mut(&mut self, id: ProcessId) -> &mut T {
        self.0[id.index()].as_mut().expect("an attached process")
    }
}
