//! What is particular to x86-64.

/// The processor's smallest page.
pub(crate) const PAGE_BYTES: usize = 4096;
/// The pages in a transparent huge page.
pub(crate) const HUGE_PAGE_PAGES: u32 = 512;
/// No program has an address beyond this, even with five levels of page tables.
pub const ADDRESS_LIMIT: usize = 1 << 56;
