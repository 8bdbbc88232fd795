//! What the user is told of the devices' state.

use std::collections::BTreeMap;
use std::io;

use hybridswap_core::stats::{DeviceState, DeviceStats};
use hybridswap_storage::Storage;

/// A file system with less room than this cannot take one more batch.
const LEAST_ROOM_BYTES: u64 = 1 << 20;

/// Adds a device's name, its last error and what its file system says to what the core knows.
pub fn describe(storage: &Storage, index: usize, error: Option<&io::Error>, of: &mut DeviceStats) {
    of.name = storage.path(index).to_string_lossy().into_owned();
    let error = error.filter(|_| of.state == DeviceState::Failing);
    let ran_out = error.is_some_and(|error| error.kind() == io::ErrorKind::StorageFull);
    let has_room = storage
        .room(index)
        .map(|room| room >= of.used_bytes + LEAST_ROOM_BYTES);
    (of.state, of.cause) = match has_room {
        // The core learns of these only at its next write.
        Some(false) if of.state != DeviceState::Full => {
            let cause = "its file system has no space left";
            (DeviceState::Full, Some(cause.to_owned()))
        }
        _ if of.state == DeviceState::Full && storage.capped_devices().any(|it| it == index) => {
            (of.state, Some("ulimit -f caps it".to_owned()))
        }
        Some(true) if ran_out => (DeviceState::Working, None),
        _ => (of.state, error.map(io::Error::to_string)),
    };
}

/// The cause and the cure, given the last error of each device's writes.
pub fn explain_full_swap(storage: &Storage, errors: &BTreeMap<usize, io::Error>) -> String {
    let failure =
        |(&device, error)| format!("; a write to {} failed: {error}", storage.name(device));
    let cap = |device| format!("; ulimit -f caps {}", storage.name(device));
    let caps = storage.capped_devices().map(cap);
    let failures: String = errors.iter().map(failure).chain(caps).collect();
    let cure = match storage.capped_devices().next() {
        Some(_) => "raise ulimit -f, add swap",
        None if errors.is_empty() => "add some",
        None => "make room there, add swap",
    };
    format!(
        "swap is full{failures}\n  \
         {cure} with --ssd PATH:SIZE or --disk PATH:SIZE, or give a larger --memory"
    )
}
