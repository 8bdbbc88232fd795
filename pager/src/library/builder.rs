//! Starting a pool of the program's own.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::{Args, FromArgMatches};
use hybridswap_linux::linked::own_pager;
use hybridswap_protocol::arguments;

use super::{Error, Pool};
use crate::launch::private::PrivatePool;
use crate::pool::PoolOptions;

hybridswap_linux::own_pager_main!(crate::commands::own_pager_main);

/// The settings of a pool of the program's own, from [`Pool::builder`].
///
/// What is not set here comes from the `HYBRIDSWAP_*` variables, or else has the default of
/// `hybridswap run`. Mistakes are reported by [`start`](Self::start).
///
/// ```
/// # fn main() -> Result<(), hybridswap::Error> {
/// let pool = hybridswap::Pool::builder()
///     .memory(64 << 20)
///     .ssd("/var/tmp:1G")
///     .option("--ssd-write-limit=20M/s")
///     .option("--encrypt")
///     .start()?;
/// assert_eq!(pool.statistics()?.budget_bytes(), 64 << 20);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a pool starts only with `start`"]
pub struct Builder {
    arguments: Vec<OsString>,
}

impl Builder {
    /// The ceiling of the budget, at least 4 MiB. Below it, or without it, the budget follows what
    /// is free in the cgroup and on the machine.
    pub fn memory(self, bytes: u64) -> Self {
        self.option(format!("--memory={bytes}"))
    }

    /// Adds a folder, file or block device on an SSD, as `PATH` or `PATH:SIZE`. The default is a
    /// temporary file.
    pub fn ssd(self, path: impl AsRef<Path>) -> Self {
        self.option(OsString::from_iter([
            "--ssd=".as_ref(),
            path.as_ref().as_os_str(),
        ]))
    }

    /// Adds the same on a hard disk. Without one, the SSD takes every page.
    pub fn disk(self, path: impl AsRef<Path>) -> Self {
        self.option(OsString::from_iter([
            "--disk=".as_ref(),
            path.as_ref().as_os_str(),
        ]))
    }

    /// Adds any pool option of `hybridswap run`, such as `--compress=64M`.
    pub fn option(mut self, option: impl AsRef<OsStr>) -> Self {
        self.arguments.push(option.as_ref().to_owned());
        self
    }

    /// Starts the pool and joins it. It ends when this process and its forks have.
    ///
    /// The pager is a process of its own: this program's executable, which runs the pager instead
    /// of `main`. `qosctl` finds the pool as it finds any other.
    ///
    /// # Errors
    /// If an option or a device is refused, if the kernel or the user's rights will not do, or if
    /// the process has started or joined a pool before.
    pub fn start(self) -> Result<Pool, Error> {
        let options = self.parse()?;
        if let Some(pool) = Pool::imposed()? {
            return Ok(pool);
        }
        let command = own_pager::command()
            .map_err(|error| Error::new(format_args!("cannot start the pager: {error}")))?;
        let private = PrivatePool::start_with(command, &options).map_err(Error::new)?;
        match Pool::enter(&private.pool.address) {
            Ok(pool) => {
                private.leave();
                Ok(pool)
            }
            Err(error) => {
                // Waiting frees the devices for another try.
                let _ = private.finish();
                Err(error)
            }
        }
    }

    fn parse(self) -> Result<PoolOptions, Error> {
        let command = clap::Command::new("hybridswap")
            .no_binary_name(true)
            .disable_help_flag(true)
            .override_usage("the pool options that hybridswap run --help lists");
        let matches = arguments::parse(PoolOptions::augment_args(command), self.arguments);
        PoolOptions::from_arg_matches(&matches.map_err(Error::new)?).map_err(Error::new)
    }
}
