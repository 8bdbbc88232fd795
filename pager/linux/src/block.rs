//! Requests that only block devices understand.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

mod ioctl {
    use linux_raw_sys::ioctl::{BLKDISCARD, BLKROGET};
    use nix::{ioctl_read_bad, ioctl_write_ptr_bad};

    ioctl_read_bad!(read_only, BLKROGET, libc::c_int);
    ioctl_write_ptr_bad!(discard, BLKDISCARD, [u64; 2]);
}

/// Whether the device refuses writes. Opening it for writing succeeds either way.
pub fn is_read_only(device: &File) -> io::Result<bool> {
    let mut flag = 0;
    // SAFETY: BLKROGET writes one int.
    unsafe { ioctl::read_only(device.as_raw_fd(), &raw mut flag) }?;
    Ok(flag != 0)
}

/// Tells the device that it may forget these bytes. Blocks until it has answered.
pub fn discard(device: &File, bytes: Range<u64>) -> io::Result<()> {
    let range = [bytes.start, bytes.end - bytes.start];
    // SAFETY: BLKDISCARD reads a start and a length.
    unsafe { ioctl::discard(device.as_raw_fd(), &raw const range) }?;
    Ok(())
}
