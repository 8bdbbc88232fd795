//! Why a path cannot be swapped to. Each message gives the cause, and on a second line the cure.

use std::io;
use std::path::{Path, PathBuf};

use hybridswap_protocol::text::{shown, size};
use nix::errno::Errno;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{} does not exist\n  name an existing folder, file or block device, or create the folder first", shown(.0)
    )]
    Missing(PathBuf),
    #[error("{} is read-only\n  choose a place that can be written, or remount it read-write", shown(.0))]
    ReadOnly(PathBuf),
    #[error(
        "{} cannot be written: permission denied\n  choose a folder that you may write to, such as /var/tmp", shown(.0)
    )]
    Denied(PathBuf),
    #[error(
        "{} belongs to another user, who could read the pages in it\n  name a folder, or a file of your own", shown(.0)
    )]
    NotPrivate(PathBuf),
    #[error(
        "{} is on a {kind}, so swapping to it would free no memory\n  choose a folder on a disk, as in --ssd /var/tmp", shown(.path)
    )]
    InMemory { path: PathBuf, kind: &'static str },
    #[error(
        "{} is not a folder, a regular file or a block device\n  choose a folder on a disk, such as /var/tmp", shown(.0)
    )]
    WrongKind(PathBuf),
    #[error(
        "{} does not support direct I/O in pages of 4 KiB, so swapped pages would stay in memory\n  choose a block device, or a folder on a file system such as ext4 or XFS", shown(.0)
    )]
    NoDirectIo(PathBuf),
    #[error("{} is too small: it has room for {}, and swap needs at least {}\n  give a larger size, free some space, or choose another place", shown(.path), size(*.room), size(*.least))]
    TooSmall {
        path: PathBuf,
        room: u64,
        least: u64,
    },
    #[error("{} has room for {}, less than the {} asked for\n  give a smaller size, or none to use what there is", shown(.path), size(*.room), size(*.asked))]
    NoRoom {
        path: PathBuf,
        room: u64,
        asked: u64,
    },
    #[error("{} may hold only {} under ulimit -f, less than the {} asked for\n  raise ulimit -f, give a smaller size or file, or name a block device", shown(.path), size(*.limit), size(*.asked))]
    OverFileLimit {
        path: PathBuf,
        limit: u64,
        asked: u64,
    },
    #[error("{} is too small: ulimit -f allows {}, and swap needs at least {}\n  raise ulimit -f, or name a block device", shown(.path), size(*.limit), size(*.least))]
    FileLimitTooSmall {
        path: PathBuf,
        limit: u64,
        least: u64,
    },
    #[error(
        "{} holds data, which swapping would destroy\n  name a folder or a new file, or add --force to overwrite it", shown(.0)
    )]
    HoldsData(PathBuf),
    #[error(
        "{} is in use: {reason}\n  release it or choose another; --force does not override this", shown(.path)
    )]
    InUse { path: PathBuf, reason: &'static str },
    #[error(
        "{} is named twice, so its two uses would overwrite each other\n  give each --ssd and --disk its own file or device", shown(.0)
    )]
    Twice(PathBuf),
    #[error("{count} devices are more than a pool can use\n  name at most {most}")]
    TooMany { count: usize, most: usize },
    #[error(
        "no temporary folder is fit for swap: {0}\n  choose a writable folder on a disk with --ssd PATH"
    )]
    NoDefault(String),
    #[error("cannot swap to {}: {cause}\n  check the device, or choose another", shown(.path))]
    Io { path: PathBuf, cause: io::Error },
}

impl Error {
    /// Explains a system call's failure on `path`.
    pub(crate) fn at<E: Into<io::Error>>(path: &Path) -> impl Fn(E) -> Self {
        move |cause| {
            let (path, cause) = (path.to_owned(), cause.into());
            match cause.raw_os_error().map(Errno::from_raw) {
                Some(Errno::ENOENT | Errno::ENOTDIR) => Self::Missing(path),
                Some(Errno::EROFS) => Self::ReadOnly(path),
                Some(Errno::EACCES | Errno::EPERM) => Self::Denied(path),
                Some(Errno::EINVAL) => Self::NoDirectIo(path),
                Some(Errno::EBUSY) => Self::InUse {
                    path,
                    reason: "it is mounted, or held by the kernel or another pool",
                },
                Some(Errno::ETXTBSY) => Self::InUse {
                    path,
                    reason: "it is a running program or the kernel's swap",
                },
                _ => Self::Io { path, cause },
            }
        }
    }
}
