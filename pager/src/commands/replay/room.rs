//! Ends a replay that would be killed for lack of memory. A short trace can name a great many
//! pages, so its size says nothing.

use hybridswap_linux::process::StatusFile;
use hybridswap_protocol::text::size;
use nix::sys::resource::{Resource, getrlimit};

use crate::commands::failure::Failure;
use crate::runtime::Limits;

pub struct Room {
    status: Option<StatusFile>,
    allowed_bytes: u64,
}

impl Room {
    /// Three quarters of what is free now.
    pub fn measure() -> Self {
        let lowest = Limits::of_this_process().lowest();
        let free = lowest.map_or(u64::MAX, |lowest| lowest.free());
        // A list that has just doubled takes twice the address space that it uses.
        let mappable = [Resource::RLIMIT_AS, Resource::RLIMIT_DATA]
            .map(|resource| getrlimit(resource).map_or(u64::MAX, |(soft, _)| soft / 4));
        Self {
            status: StatusFile::open(std::process::id()).ok(),
            allowed_bytes: mappable.into_iter().fold(free / 4 * 3, u64::min),
        }
    }

    pub fn check(&self, events: usize) -> Result<(), Failure> {
        let status = self.status.as_ref().and_then(|file| file.read().ok());
        if status.is_none_or(|status| status.anonymous_bytes <= self.allowed_bytes) {
            return Ok(());
        }
        Err(Failure::new(format!(
            "the replay has reached its limit of {} of memory after {events} references\n  \
             every run keeps a record for each page, and belady 16 bytes for each reference too\n  \
             replay a part of the trace or fewer runs at once, or leave out belady",
            size(self.allowed_bytes)
        )))
    }
}
