//! From a path to an open device. Nothing here changes a file that was there before; `claim` does.

pub(crate) mod claim;
mod place;
mod system;

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hybridswap_linux::block;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::geteuid;

use crate::Error;
use crate::device::{Device, Kind, PAGE};
pub(crate) use place::Place;
use place::Shape;
use system::FileSystem;
pub(crate) use system::{admits_other_users, free_bytes};

/// The least swap space that is worth having.
const LEAST_BYTES: u64 = 1 << 20;
/// The core keeps a slot's number in 28 bits.
const MOST_SLOTS: u32 = (1 << 28) - 1;

/// The kernel lets go of a killed pool's devices a moment after its process has gone.
const RELEASE_PATIENCE: Duration = Duration::from_millis(250);

pub(crate) fn open(place: &Place) -> Result<Device, Error> {
    let start = Instant::now();
    loop {
        match open_once(place) {
            Err(Error::InUse { .. }) if start.elapsed() < RELEASE_PATIENCE => {
                std::thread::sleep(RELEASE_PATIENCE / 25);
            }
            result => return result,
        }
    }
}

fn open_once(place: &Place) -> Result<Device, Error> {
    let device = match &place.shape {
        Shape::Folder => private_file(place, &place.path),
        Shape::NewFile { folder } => private_file(place, folder),
        Shape::File { .. } => existing_file(place),
        Shape::Block { number } => block_device(place, *number),
    }?;
    // Set apart from opening, so that a refusal cannot leave a newly created file behind.
    fcntl(&device.file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).map_err(Error::at(&place.path))?;
    Ok(device)
}

fn private_file(place: &Place, folder: &Path) -> Result<Device, Error> {
    let system = FileSystem::on_storage(folder)?;
    let file = nameless_file(folder).map_err(Error::at(folder))?;
    let (slots, is_capped) = slots(place, 0, system.room(), system.room_less_margin())?;
    Ok(Device {
        file: Arc::new(file),
        kind: Kind::Private,
        base: 0,
        slots,
        is_capped,
        remote: system.remote,
    })
}

fn nameless_file(folder: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    // O_EXCL keeps anyone from giving it a name later.
    let flags = OFlag::O_TMPFILE | OFlag::O_EXCL;
    options
        .clone()
        .custom_flags(flags.bits())
        .open(folder)
        .or_else(|_| {
            let path = folder.join(format!(".hybridswap-{:016x}", fastrand::u64(..)));
            let file = options.create_new(true).open(&path)?;
            fs::remove_file(path)?;
            Ok(file)
        })
}

fn existing_file(place: &Place) -> Result<Device, Error> {
    let path = &place.path;
    let system = FileSystem::on_storage(path)?;
    let file = OpenOptions::new().read(true).write(true).open(path);
    let file = file.map_err(Error::at(path))?;
    let metadata = file.metadata().map_err(Error::at(path))?;
    if let Some(reason) = system::user_of_file(&file, &metadata) {
        let path = path.clone();
        return Err(Error::InUse { path, reason });
    }
    let (length, limit) = (metadata.len(), system::file_size_limit());
    if length > limit {
        // It is emptied and given its length again.
        let (path, asked) = (path.clone(), length);
        return Err(Error::OverFileLimit { path, limit, asked });
    }
    let (kind, (slots, is_capped)) = if system.is_fuse && length > 0 {
        (Kind::Export, slots(place, claim::RESERVED, length, length)?)
    } else if metadata.uid() == geteuid().as_raw() || geteuid().is_root() {
        let held = metadata.blocks() * 512;
        let room = length.max(system.room() + held);
        let usual = match length {
            ..claim::LEAST_FILE => system.room_less_margin(),
            _ => length,
        };
        let permissions = metadata.permissions();
        let kind = Kind::Named {
            length,
            permissions,
        };
        (kind, slots(place, claim::RESERVED, room, usual)?)
    } else {
        return Err(Error::NotPrivate(path.clone()));
    };
    Ok(Device {
        file: Arc::new(file),
        kind,
        base: claim::RESERVED,
        slots,
        is_capped,
        remote: system.remote,
    })
}

fn block_device(place: &Place, number: u64) -> Result<Device, Error> {
    let path = &place.path;
    // With O_EXCL the kernel refuses a device that is mounted or claimed, even in part.
    let mut file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(OFlag::O_EXCL.bits())
        .open(path)
        .map_err(Error::at(path))?;
    if block::is_read_only(&file).map_err(Error::at(path))? {
        return Err(Error::ReadOnly(path.clone()));
    }
    let length = file.seek(SeekFrom::End(0)).map_err(Error::at(path))?;
    Ok(Device {
        file: Arc::new(file),
        kind: Kind::Block,
        base: claim::RESERVED,
        slots: slots(place, claim::RESERVED, length, length)?.0,
        is_capped: false,
        remote: system::is_remote_device(number),
    })
}

/// How many slots follow `base` in a place with `room` bytes, `usual` of which are used unless
/// the user gave a size, and whether `ulimit -f` decided that.
fn slots(place: &Place, base: u64, room: u64, usual: u64) -> Result<(u32, bool), Error> {
    let path = place.path.clone();
    let least = base + LEAST_BYTES;
    let limit = match place.shape {
        Shape::Block { .. } => u64::MAX,
        _ => system::file_size_limit(),
    };
    let is_capped = limit < place.size.unwrap_or(usual).min(room);
    match place.size.unwrap_or(usual.min(limit)) {
        asked if is_capped && asked > limit => Err(Error::OverFileLimit { path, limit, asked }),
        _ if is_capped && limit < least => Err(Error::FileLimitTooSmall { path, limit, least }),
        asked if asked > room => Err(Error::NoRoom { path, room, asked }),
        room if room < least => Err(Error::TooSmall { path, room, least }),
        bytes => {
            let slots = u32::try_from((bytes - base) / PAGE).unwrap_or(MOST_SLOTS);
            Ok((slots.min(MOST_SLOTS), is_capped))
        }
    }
}
