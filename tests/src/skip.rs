//! Tests that need more than every machine has.

use std::fs::File;
use std::io::{self, Write};
use std::{env, thread};

use nix::unistd::Uid;

use crate::{Cgroup, LoopDevice};

#[derive(Clone, Copy, Debug)]
pub enum Need {
    Root,
    MemoryCgroup,
    LoopDevices,
    Fuse,
}

impl Need {
    fn check(self) -> io::Result<()> {
        match self {
            Self::Root if Uid::effective().is_root() => Ok(()),
            Self::Root => Err(io::Error::other("it must run as root")),
            Self::MemoryCgroup => Cgroup::unlimited().map(drop),
            Self::Fuse => Self::Root
                .check()
                .and_then(|()| File::open("/dev/fuse").map(drop)),
            Self::LoopDevices => LoopDevice::new(1 << 20).map(drop),
        }
    }
}

/// Whether the calling test has to be skipped, which is then announced.
pub fn lacks(need: Need) -> bool {
    let checked = need.check();
    checked
        .inspect_err(|error| skip(&format!("it needs {need:?}: {error}")))
        .is_err()
}

/// Announces that the calling test cannot run. Under CI that is a failure, unless the test's name
/// is among the words of `HYBRIDSWAP_EXPECTED_SKIPS`.
pub fn skip(reason: &str) {
    let thread = thread::current();
    let test = thread.name().unwrap_or("a test");
    let expected = env::var("HYBRIDSWAP_EXPECTED_SKIPS").unwrap_or_default();
    assert!(
        env::var_os("CI").is_none() || expected.split_whitespace().any(|name| name == test),
        "CI does not expect to skip {test}: {reason}"
    );
    // `eprintln!` would be captured, and hidden because the test passes.
    let _ = writeln!(io::stderr(), "\nSKIPPED {test}: {reason}");
}
