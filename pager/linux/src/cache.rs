//! Whether a file's pages leave memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use memmap2::MmapOptions;
use nix::errno::Errno;

use crate::arena::{Arena, FRAME_SIZE};

/// Writes the first page of a file that is open for direct I/O, and sees whether it stayed.
pub fn keeps_written_pages(file: &File) -> io::Result<bool> {
    Arena::new(1)?.with_frame(0, |page| file.write_all_at(page, 0))?;
    let map = MmapOptions::new().len(FRAME_SIZE).map_raw_read_only(file)?;
    let mut state = 0;
    // SAFETY: the page is mapped, and there is a byte for it.
    Errno::result(unsafe { libc::mincore(map.as_mut_ptr().cast(), FRAME_SIZE, &mut state) })?;
    Ok(state & 1 == 1)
}
