//! What the self-checking programs share, and drivers for real programs.

pub mod arch;
pub mod child;
pub mod jobs;
pub mod page;
pub mod real;
pub mod region;
pub mod seccomp;
pub mod size;
pub mod syscall;
