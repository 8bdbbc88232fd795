//! Safe types over the system calls that the pager needs. All its `unsafe` is here.

pub mod arch;
pub mod arena;
pub mod block;
pub mod cache;
pub mod calls;
pub mod channel;
pub mod guardian;
pub mod launch;
pub mod linked;
pub mod maps;
pub mod peer;
pub mod poller;
pub mod process;
pub mod processors;
pub mod ptrace;
pub mod quirks;
pub mod ring;
pub mod shared;
pub mod transfer;
pub mod uffd;
