//! What end-to-end tests and benchmarks need from the machine: processes with time limits, memory
//! cgroups, loop devices and other users. Each type undoes what it set up when it is dropped.

mod cgroup;
mod command;
mod loop_device;
pub mod process;
mod remote_device;
mod running;
mod skip;
pub mod user;

pub use cgroup::Cgroup;
pub use command::{binary_folder, built, run_tool, scratch, wrap};
pub use loop_device::{FileSystem, LoopDevice};
pub use remote_device::RemoteDevice;
pub use running::{Finished, Running, wait_until};
pub use skip::{Need, lacks, skip};
