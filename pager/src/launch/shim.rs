//! Writing the embedded shim to a file that `LD_PRELOAD` can name.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use hybridswap_protocol::text::shown;
use hybridswap_shim::IMAGE;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::stat::Mode;
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;
use twox_hash::XxHash3_128;

const NAME_PREFIX: &str = "libhybridswap-shim-";
/// The loader splits `LD_PRELOAD` at these, and has no way to quote them.
const SEPARATORS: &[u8] = b": ";
/// Only the owner may change the folder or the shim. Anyone may load the shim, since a program
/// may become another user before it executes the next.
const FOLDER_MODE: u32 = 0o711;
const FILE_MODE: u32 = 0o644;

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot write out the library that goes into programs:{0}\n  \
     set XDG_CACHE_HOME to a folder of your own from which programs may be run"
)]
pub struct Error(String);

/// The shim's path. Beside it, `PATH.pager` links to this executable, which the shim starts when
/// it has no pool to join.
pub fn install() -> Result<PathBuf, Error> {
    let pager = env::current_exe().map_err(|error| Error(format!(" /proc/self/exe: {error}")))?;
    // Two installations with one shim still need a link each.
    let digest = XxHash3_128::oneshot(&[IMAGE, pager.as_os_str().as_bytes()].concat());
    let mut failures = String::new();
    for folder in folders() {
        let shim = folder.join(format!("{NAME_PREFIX}{digest:032x}.so"));
        match claim(&folder).and_then(|()| write(&folder, &shim, &pager)) {
            Ok(()) => return Ok(shim),
            Err(error) => failures += &format!("\n    {}: {error}", shown(&folder)),
        }
    }
    Err(Error(failures))
}

/// The libraries in `LD_PRELOAD` that are not a shim.
pub fn other_preloads() -> Vec<OsString> {
    without_shims(env::var_os("LD_PRELOAD").unwrap_or_default().as_bytes())
}

pub fn without_shims(list: &[u8]) -> Vec<OsString> {
    let others = libraries(list).filter(|library| !is_shim(library));
    others.map(OsStr::to_owned).collect()
}

pub fn find_shim(list: &[u8]) -> Option<&OsStr> {
    libraries(list).find(|library| is_shim(library))
}

fn libraries(list: &[u8]) -> impl Iterator<Item = &OsStr> {
    let words = list.split(|byte| SEPARATORS.contains(byte));
    words.filter(|word| !word.is_empty()).map(OsStr::from_bytes)
}

pub fn is_shim(library: &OsStr) -> bool {
    let name = Path::new(library).file_name().unwrap_or_default();
    name.as_bytes().starts_with(NAME_PREFIX.as_bytes())
}

/// Best first. Root's home comes last, since other users cannot enter it.
fn folders() -> Vec<PathBuf> {
    let user = geteuid();
    let variable = |name| env::var_os(name).map(PathBuf::from);
    let caches = [
        variable("XDG_CACHE_HOME"),
        variable("HOME").map(|home| home.join(".cache")),
    ];
    let own = caches
        .into_iter()
        .flatten()
        .map(|cache| cache.join("hybridswap"));
    let shared =
        ["/var/tmp", "/tmp", "/dev/shm"].map(|top| format!("{top}/hybridswap-{user}").into());
    if user.is_root() {
        ["/var/cache/hybridswap".into()]
            .into_iter()
            .chain(shared)
            .chain(own)
            .collect()
    } else {
        own.chain(shared).collect()
    }
}

/// Makes the folder, or checks that nobody else can have put code in it.
fn claim(folder: &Path) -> io::Result<()> {
    let refuse = |reason| Err(io::Error::other(reason));
    let bytes = folder.as_os_str().as_bytes();
    if folder.is_relative() || bytes.iter().any(|byte| SEPARATORS.contains(byte)) {
        return refuse("LD_PRELOAD needs an absolute path without spaces or colons");
    }
    DirBuilder::new()
        .recursive(true)
        .mode(FOLDER_MODE)
        .create(folder)?;
    let (own, parent) = (folder.symlink_metadata()?, folder.join("..").metadata()?);
    let mode = |file: &fs::Metadata| Mode::from_bits_truncate(file.mode());
    if !own.is_dir()
        || own.uid() != geteuid().as_raw()
        || mode(&own).intersects(Mode::S_IWGRP | Mode::S_IWOTH)
        || mode(&parent) & (Mode::S_IWOTH | Mode::S_ISVTX) == Mode::S_IWOTH
    {
        return refuse("another user could change it");
    }
    if statvfs(folder)?.flags().contains(FsFlags::ST_NOEXEC) {
        return refuse("it is mounted noexec");
    }
    // The umask may have narrowed the mode.
    if own.mode() & FOLDER_MODE != FOLDER_MODE {
        fs::set_permissions(folder, Permissions::from_mode(FOLDER_MODE))?;
    }
    Ok(())
}

/// Each file appears whole or not at all, since other commands may be starting too.
fn write(folder: &Path, shim: &Path, pager: &Path) -> io::Result<()> {
    if !fs::read(shim).is_ok_and(|contents| contents == IMAGE) {
        // The write would raise a fatal signal.
        if getrlimit(Resource::RLIMIT_FSIZE)?.0 < IMAGE.len() as u64 {
            return Err(io::Error::other("ulimit -f is too low for it: raise that"));
        }
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(IMAGE)?;
        file.as_file()
            .set_permissions(Permissions::from_mode(FILE_MODE))?;
        file.persist(shim)?;
    }
    let link = shim.with_extension("so.pager");
    if !link.read_link().is_ok_and(|target| target == pager) {
        let made = tempfile::Builder::new().make_in(folder, |path| symlink(pager, path))?;
        made.persist(link)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_others_could_change_is_refused() {
        let top = tempfile::tempdir().unwrap();
        let path = |name| top.path().join(name);
        fs::create_dir(path("open")).unwrap();
        fs::set_permissions(path("open"), Permissions::from_mode(0o777)).unwrap();
        symlink(top.path(), path("link")).unwrap();
        for name in ["open", "open/below", "link", "a b", "a:b"] {
            assert!(claim(&path(name)).is_err(), "{name}");
        }
    }

    #[test]
    fn a_damaged_shim_and_a_stale_link_are_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let (shim, link) = (folder.path().join("a.so"), folder.path().join("a.so.pager"));
        fs::write(&shim, "damaged").unwrap();
        symlink("/old", &link).unwrap();
        write(folder.path(), &shim, Path::new("/new")).unwrap();
        assert!(fs::read(&shim).unwrap() == IMAGE);
        assert_eq!(link.read_link().unwrap(), Path::new("/new"));
    }
}
