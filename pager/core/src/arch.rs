//! All that the core assumes of x86-64.

/// Bytes in a page, and in a slot on a device.
pub const PAGE_SIZE: usize = 4096;
