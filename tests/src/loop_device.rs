//! Block devices and small file systems, each over a file of its own.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use tempfile::TempDir;

use crate::{run_tool, scratch};

const SECTOR_BYTES: u64 = 512;

pub struct LoopDevice {
    path: PathBuf,
    folder: TempDir,
}

impl LoopDevice {
    /// A device full of zeros.
    pub fn new(bytes: u64) -> io::Result<Self> {
        let folder = scratch()?;
        let image = folder.path().join("image");
        fs::File::create(&image)?.set_len(bytes)?;
        let path = run_tool(
            Command::new("losetup")
                .args(["--find", "--show", "--direct-io=on"])
                .arg(image),
        )?;
        Ok(Self {
            path: path.into(),
            folder,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// By the kernel's count, which goes on from the device's earlier users.
    pub fn bytes_read(&self) -> io::Result<u64> {
        self.bytes_in("stat", 2)
    }

    /// By the kernel's count, which goes on from the device's earlier users.
    pub fn bytes_written(&self) -> io::Result<u64> {
        self.bytes_in("stat", 6)
    }

    /// A count of sectors in one of the kernel's files about the device.
    fn bytes_in(&self, file: &str, column: usize) -> io::Result<u64> {
        let name = self.path.file_name().unwrap_or_default();
        let counters = fs::read_to_string(Path::new("/sys/block").join(name).join(file))?;
        let sectors = counters.split_whitespace().nth(column).unwrap_or_default();
        Ok(sectors.parse::<u64>().map_err(io::Error::other)? * SECTOR_BYTES)
    }

    /// Changes the size under the device's users, so that their I/O beyond it fails.
    pub fn resize(&self, bytes: u64) -> io::Result<()> {
        assert!(bytes.is_multiple_of(SECTOR_BYTES));
        let image = self.folder.path().join("image");
        // A write between the two steps makes the file longer again, with zeros where the data was.
        while self.bytes_in("size", 0)? != bytes {
            let file = fs::File::options().write(true).open(&image)?;
            file.set_len(bytes)?;
            let mut losetup = Command::new("losetup");
            run_tool(losetup.arg("--set-capacity").arg(&self.path))?;
        }
        Ok(())
    }

    pub fn format(&self) -> io::Result<()> {
        run_tool(
            Command::new("mkfs.ext4")
                .args(["-q", "-m0", "-b4096", "-O^has_journal"])
                .arg(&self.path),
        )
        .map(drop)
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        if let Err(error) = run_tool(Command::new("losetup").arg("--detach").arg(&self.path)) {
            eprintln!("{error}");
        }
    }
}

/// A mounted ext4 file system.
pub struct FileSystem {
    mount_point: PathBuf,
    device: LoopDevice,
}

impl FileSystem {
    pub fn new(bytes: u64) -> io::Result<Self> {
        let device = LoopDevice::new(bytes)?;
        device.format()?;
        let mount_point = device.folder.path().join("mounted");
        fs::create_dir(&mount_point)?;
        run_tool(Command::new("mount").arg(device.path()).arg(&mount_point))?;
        Ok(Self {
            mount_point,
            device,
        })
    }

    pub fn path(&self) -> &Path {
        &self.mount_point
    }

    pub fn device(&self) -> &LoopDevice {
        &self.device
    }

    pub fn make_read_only(&self) -> io::Result<()> {
        run_tool(
            Command::new("mount")
                .args(["-o", "remount,ro"])
                .arg(self.path()),
        )
        .map(drop)
    }
}

impl Drop for FileSystem {
    fn drop(&mut self) {
        if let Err(error) = run_tool(Command::new("umount").arg("--lazy").arg(self.path())) {
            eprintln!("{error}");
        }
    }
}
