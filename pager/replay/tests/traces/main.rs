//! Reads and replays traces through the crate's public interface.

mod allowance;
mod formats;
mod fuzz;
mod pins;
mod policies;
mod recording;
mod references;

use std::io::Cursor;

use hybridswap_core::PAGE_SIZE;
use hybridswap_replay::{Access, Event, Outcome, Policy, ReadError, Run, Setup, Trace};

/// All events, and where the trace was cut off.
fn read(bytes: impl AsRef<[u8]>) -> Result<(Vec<Event>, Option<String>), ReadError> {
    let mut trace = Trace::open(Cursor::new(bytes.as_ref().to_vec()))?;
    let (mut all, mut batch) = (Vec::new(), Vec::new());
    while trace.read(&mut batch)? {
        all.append(&mut batch);
    }
    Ok((all, trace.cut_off()))
}

fn touch(page: u64, access: Access) -> Event {
    Event::Touch {
        space: 0,
        page,
        access,
        think: 10_000,
    }
}

fn reads(pages: impl IntoIterator<Item = u64>) -> Vec<Event> {
    let pages = pages.into_iter();
    pages.map(|page| touch(page, Access::Read)).collect()
}

fn setup(policy: &str, memory_pages: u64) -> Setup {
    Setup {
        policy: Policy::try_from(policy.to_owned()).unwrap(),
        memory_bytes: memory_pages * PAGE_SIZE as u64,
        ..Setup::default()
    }
}

fn replay(setup: Setup, events: &[Event]) -> Outcome {
    let mut run = Run::new(setup).unwrap();
    run.feed(events).unwrap();
    run.finish().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}
