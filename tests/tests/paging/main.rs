//! Programs paged by the built commands, through the real kernel.
//!
//! Each test shows that pages were out when it mattered: `cases` asks `mincore`, and the others
//! read the pool's statistics or run in a cgroup that is too small for them.

mod agents;
mod attaching;
mod cases;
mod containers;
mod device_failures;
mod differential;
mod elastic;
mod endings;
mod forking;
mod heaps;
mod linking;
mod machines;
mod placement;
mod policies;
mod real_programs;
mod refusals;
mod sandboxes;
mod shared_pool;
mod sharing;
mod soak;
mod stress;
mod support;
mod tiers;
mod tools;
mod traced;
mod unpaged;
mod wear;
