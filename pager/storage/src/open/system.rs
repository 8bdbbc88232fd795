//! What the kernel knows about file systems and block devices.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use hybridswap_linux::cache;
use linux_raw_sys::general as kernel;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::{major, minor};
use nix::sys::statfs::{self, FsType, statfs};
use nix::sys::statvfs::{FsFlags, Statvfs, statvfs};
use procfs::process::MountInfo;
use rustix::fs::{FlockOperation, fcntl_lock, flock};
use rustix::io::Errno;

use crate::Error;
use crate::device::PAGE;

const IN_MEMORY: [(FsType, &str); 3] = [
    (statfs::TMPFS_MAGIC, "tmpfs"),
    (FsType(kernel::RAMFS_MAGIC as _), "ramfs"),
    (statfs::HUGETLBFS_MAGIC, "hugetlbfs"),
];
const REMOTE: [FsType; 6] = [
    statfs::FUSE_SUPER_MAGIC,
    statfs::NFS_SUPER_MAGIC,
    FsType(kernel::CEPH_SUPER_MAGIC as _),
    FsType(kernel::V9FS_MAGIC as _),
    FsType(kernel::CIFS_SUPER_MAGIC as _),
    FsType(kernel::SMB2_SUPER_MAGIC as _),
];
/// Parts of the paths that sysfs gives NBD, Ceph, DRBD, NVMe-oF and iSCSI devices.
const REMOTE_DEVICES: [&str; 5] = ["/nbd", "/rbd", "/drbd", "/nvme-fabrics/", "/session"];
/// The most free space that is left to others when the user gives no size.
const LARGEST_MARGIN: u64 = 4 << 30;

pub(super) struct FileSystem {
    free: u64,
    pub remote: bool,
    pub is_fuse: bool,
}

impl FileSystem {
    /// The file system of `path`, unless it is in memory or read-only.
    pub fn on_storage(path: &Path) -> Result<Self, Error> {
        let found = statfs(path).map_err(Error::at(path))?;
        let magic = found.filesystem_type();
        if let Some(&(_, kind)) = IN_MEMORY.iter().find(|(other, _)| *other == magic) {
            let path = path.to_owned();
            return Err(Error::InMemory { path, kind });
        }
        if found.flags().contains(FsFlags::ST_RDONLY) {
            return Err(Error::ReadOnly(path.to_owned()));
        }
        if magic == statfs::OVERLAYFS_SUPER_MAGIC && keeps_files_in_memory(path) {
            let (path, kind) = (path.to_owned(), "tmpfs under an overlay");
            return Err(Error::InMemory { path, kind });
        }
        let space = statvfs(path).map_err(Error::at(path))?;
        Ok(Self {
            free: free_bytes(&space),
            remote: REMOTE.contains(&magic),
            is_fuse: magic == statfs::FUSE_SUPER_MAGIC,
        })
    }

    pub fn room(&self) -> u64 {
        self.free
    }

    pub fn room_less_margin(&self) -> u64 {
        let margin = (self.free / 10).min(LARGEST_MARGIN);
        self.free - margin
    }
}

/// Blocks are counted in fragments. The block size is only the best size for a transfer, which
/// over NFS, FUSE and virtiofs can be hundreds of times as large.
pub(crate) fn free_bytes(space: &Statvfs) -> u64 {
    space
        .blocks_available()
        .saturating_mul(space.fragment_size())
}

/// `ulimit -f`. A write beyond it raises a fatal signal, even within a file that is longer.
pub(super) fn file_size_limit() -> u64 {
    getrlimit(Resource::RLIMIT_FSIZE).map_or(u64::MAX, |(soft, _)| soft)
}

/// An overlay does not say what is under it, and a container cannot see its layers. So this tries
/// a page. Whatever keeps it from that is met again when the swap is opened, and explained there.
fn keeps_files_in_memory(path: &Path) -> bool {
    let try_page = || {
        let path = path.canonicalize()?;
        let folder = path.parent().filter(|_| !path.is_dir()).unwrap_or(&path);
        let file = super::nameless_file(folder)?;
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT))?;
        cache::keeps_written_pages(&file)
    };
    file_size_limit() >= PAGE && try_page().unwrap_or(false)
}

/// Says who else uses a file. If nobody does, locks it until it is closed.
pub(super) fn user_of_file(file: &File, metadata: &Metadata) -> Option<&'static str> {
    let is_this = |path: &Path| {
        fs::metadata(path).is_ok_and(|it| (it.dev(), it.ino()) == (metadata.dev(), metadata.ino()))
    };
    let swaps = fs::read_to_string("/proc/swaps").unwrap_or_default();
    let mut swap_files = swaps
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    if swap_files.any(|name| is_this(Path::new(&name.replace("\\040", " ")))) {
        return Some("it is the kernel's swap");
    }
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let mut backing_files = devices.filter_map(|device| backing_file(&device.path()));
    if backing_files.any(|path| is_this(&path)) {
        return Some("a loop device is attached to it, and may be mounted");
    }
    // The two kinds of lock do not see each other. Databases and virtual machines use the second.
    let locked = [flock, fcntl_lock]
        .into_iter()
        .any(|lock| lock(file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK));
    locked.then_some("another pool or program has locked it")
}

/// Whether the FUSE file system with this device number is open to all users.
pub(crate) fn admits_other_users(number: u64) -> bool {
    let name = format!("{}:{}", major(number), minor(number));
    let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
    // One at a time, since another mount's name may be no text.
    String::from_utf8_lossy(&mounts)
        .lines()
        .filter_map(|line| MountInfo::from_line(line).ok())
        .find(|mount| mount.majmin == name)
        .is_none_or(|mount| mount.super_options.contains_key("allow_other"))
}

pub(super) fn is_remote_device(number: u64) -> bool {
    let link = format!("/sys/dev/block/{}:{}", major(number), minor(number));
    let Ok(folder) = fs::canonicalize(link) else {
        return false;
    };
    if let Some(file) = backing_file(&folder) {
        return statfs(&file).is_ok_and(|found| REMOTE.contains(&found.filesystem_type()));
    }
    // NVMe with several paths hides the transport: the paths are links in a folder.
    let paths = fs::read_dir(folder.join("multipath"))
        .into_iter()
        .flatten()
        .flatten();
    let first_path = paths
        .filter_map(|path| path.path().canonicalize().ok())
        .next();
    let folder = first_path.unwrap_or(folder);
    let name = folder.to_string_lossy();
    REMOTE_DEVICES.iter().any(|part| name.contains(part))
}

/// The file behind a loop device, given the device's folder in sysfs.
fn backing_file(device: &Path) -> Option<PathBuf> {
    let name = fs::read_to_string(device.join("loop/backing_file")).ok()?;
    Some(name.trim_end_matches('\n').into())
}
