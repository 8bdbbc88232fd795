//! Starting a command under a pool, and staying out of its way.

mod obstacle;
pub mod private;
pub mod shim;
mod supervisor;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use hybridswap_protocol::JOIN_VARIABLE;
use hybridswap_shim::executable::{self, Kind};
use nix::unistd::{AccessFlags, access};

use obstacle::{Obstacle, binary_of};

pub use obstacle::kind_of;
pub use supervisor::{Supervisor, has_descendants};

/// A command that the user asked for.
pub struct Program<'a> {
    name: &'a OsStr,
    arguments: &'a [OsString],
    /// The file that `exec` will load.
    binary: PathBuf,
}

impl<'a> Program<'a> {
    /// Fails as `exec` would, so that a typing mistake does not first start a pool.
    pub fn find(name: &'a OsStr, arguments: &'a [OsString]) -> io::Result<Self> {
        let path = if name.is_empty() || name.as_encoded_bytes().contains(&b'/') {
            executable(name.into())?
        } else {
            search_path(name)?
        };
        Ok(Self {
            name,
            arguments,
            binary: binary_of(&path),
        })
    }

    /// The shim does the same for each program that this one executes.
    pub fn warn_if_unpageable(&self) {
        if let Some(obstacle) = Obstacle::of(&self.binary) {
            obstacle.warn(&self.binary);
        }
    }

    /// A command that starts the program with `shim` in it, as part of the job in `join_token`.
    pub fn paged(&self, shim: &Path, join_token: &str) -> Command {
        let name = self.binary.as_os_str().as_encoded_bytes();
        let kind = kind_of(&self.binary).filter(|_| Obstacle::of(&self.binary).is_none());
        let kind = kind.filter(|&kind| kind != Kind::Ordinary && !executable::is_loader(name));
        // musl's loader would load the shim, which is of no use to it.
        let own = Some(shim.into()).filter(|_| kind != Some(Kind::Musl));
        let preload: Vec<_> = own.into_iter().chain(shim::other_preloads()).collect();
        let mut command = Command::new(self.name);
        if let Some(kind) = kind {
            hybridswap_linux::launch::trace_from_start(&mut command, join_token, name, kind);
        }
        command
            .args(self.arguments)
            .env("LD_PRELOAD", preload.join(OsStr::new(":")))
            .env(JOIN_VARIABLE, join_token);
        command
    }
}

fn executable(path: PathBuf) -> io::Result<PathBuf> {
    if path.metadata()?.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    access(&path, AccessFlags::X_OK)?;
    Ok(path)
}

fn search_path(name: &OsStr) -> io::Result<PathBuf> {
    let folders = env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
    let mut failure = io::ErrorKind::NotFound.into();
    for path in env::split_paths(&folders).map(|folder| folder.join(name)) {
        if path.is_file() {
            match executable(path) {
                Ok(path) => return Ok(path),
                Err(error) => failure = error,
            }
        }
    }
    Err(failure)
}
