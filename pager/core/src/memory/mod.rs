//! The page store: every page's record, the lists and frames that hold them, and the budget.

mod audit;
mod budget;
mod frames;
mod page;
#[cfg(test)]
mod properties;
mod queue;
mod space;
mod spaces;
mod store;
mod table;

pub(crate) use budget::Budget;
pub(crate) use page::{History, Page, State};
pub(crate) use space::Space;
pub(crate) use store::Store;
pub(crate) use table::{EVERYWHERE, Pages, Sharing};
