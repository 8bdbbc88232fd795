//! Telling from an executable that it cannot be paged.

use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use hybridswap_protocol::text::printable;
use hybridswap_shim::executable::Kind;
use nix::sys::stat::Mode;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{getgid, getuid};

/// The kernel follows as many `#!` lines, and reads as much of each.
const MAX_SCRIPT_DEPTH: usize = 5;
const HEAD_BYTES: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    Foreign,
    SetId,
    Capabilities,
}

impl Obstacle {
    pub fn of(binary: &Path) -> Option<Self> {
        privilege(binary).or((kind_of(binary) == Some(Kind::Foreign)).then_some(Self::Foreign))
    }

    pub fn warn(self, program: &Path) {
        let (cause, cure) = match self {
            Self::Foreign => (
                "is built for another architecture",
                "use a native 64-bit build",
            ),
            Self::SetId => (
                "is set-uid or set-gid",
                "start hybridswap as the user it becomes",
            ),
            Self::Capabilities => ("has file capabilities", "start hybridswap as root"),
        };
        let program = printable(&program.to_string_lossy());
        tracing::warn!(
            "{program} {cause}, so it cannot be paged and runs outside the budget\n  {cure}"
        );
    }
}

fn interpreter(script: &Path) -> Option<PathBuf> {
    let mut head = Vec::new();
    open(script)?.take(HEAD_BYTES).read_to_end(&mut head).ok()?;
    let line = head.strip_prefix(b"#!")?.trim_ascii_start();
    let name = line.split(u8::is_ascii_whitespace).next()?;
    Some(std::ffi::OsStr::from_bytes(name).into())
}

/// Opening a FIFO would block.
fn open(path: &Path) -> Option<File> {
    path.is_file().then(|| File::open(path).ok())?
}

/// The loader ignores `LD_PRELOAD` in a program that gains rights as it starts.
fn privilege(binary: &Path) -> Option<Obstacle> {
    let file = binary.metadata().ok()?;
    let mode = Mode::from_bits_truncate(file.mode());
    let obstacle = if mode.contains(Mode::S_ISUID) && file.uid() != getuid().as_raw()
        || mode.contains(Mode::S_ISGID | Mode::S_IXGRP) && file.gid() != getgid().as_raw()
    {
        Obstacle::SetId
    } else if !getuid().is_root() && hybridswap_linux::launch::grants_capabilities(binary) {
        Obstacle::Capabilities
    } else {
        return None;
    };
    let honoured = !statvfs(binary).is_ok_and(|mount| mount.flags().contains(FsFlags::ST_NOSUID));
    honoured.then_some(obstacle)
}

/// `None` for what is no ELF file, or cannot be read.
pub fn kind_of(binary: &Path) -> Option<Kind> {
    let file = open(binary)?;
    Kind::of(|buffer, offset| file.read_exact_at(buffer, offset as u64).ok())
}

/// The file that the kernel loads for a program: the interpreter, if that is a script.
pub fn binary_of(program: &Path) -> PathBuf {
    let scripts = std::iter::successors(Some(program.to_owned()), |path| interpreter(path));
    scripts.take(MAX_SCRIPT_DEPTH).last().unwrap_or_default()
}
