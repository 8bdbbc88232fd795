//! Which of a process's memory goes into a core file. It is what the kernel would choose.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use elf::abi::{PF_R, PF_W, PF_X};
use hybridswap_linux::maps::Maps;
use hybridswap_shim::abi::PAGE;
use nix::errno::Errno;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use procfs::process::{MMPermissions, MMapPath, MemoryMap, Process, VmFlags};
use rangemap::RangeSet;

/// The pool need not find more room than this at once.
const CHUNK_BYTES: usize = 64 * PAGE;

pub struct Segment {
    pub range: Range<usize>,
    pub flags: u32,
    /// The mapped file, and the offset in it.
    pub file: Option<(PathBuf, u64)>,
    /// Only the pages that were touched are copied.
    is_sparse: bool,
    parts: RangeSet<usize>,
}

impl Segment {
    fn of(map: MemoryMap, maps: &Maps) -> io::Result<Self> {
        let address = |value: u64| usize::try_from(value).map_err(io::Error::other);
        let range = address(map.address.0)?..address(map.address.1)?;
        let rights = [
            (MMPermissions::READ, PF_R),
            (MMPermissions::WRITE, PF_W),
            (MMPermissions::EXECUTE, PF_X),
        ];
        let rights = rights.into_iter().filter(|it| map.perms.contains(it.0));
        let flags: u32 = rights.map(|it| it.1).sum();
        let is_wanted =
            flags & PF_R != 0 && !map.extension.vm_flags.intersects(VmFlags::DD | VmFlags::IO);
        let is_written = map
            .extension
            .map
            .get("Anonymous")
            .is_some_and(|&bytes| bytes > 0);
        let is_shared = map.perms.contains(MMPermissions::SHARED);
        let file = match map.pathname {
            MMapPath::Path(ref path) => Some((path.clone(), map.offset)),
            _ => None,
        };
        let is_deleted = |(path, _): &(PathBuf, _)| path.to_string_lossy().ends_with(" (deleted)");
        let is_sparse = is_wanted && !is_shared && file.is_none() && map.pathname != MMapPath::Vdso;
        let mut parts = RangeSet::new();
        match &file {
            _ if !is_wanted => {}
            None if is_sparse => maps.present(range.clone(), |part| parts.insert(part))?,
            Some(file) if !(is_written || is_deleted(file)) => {
                // A debugger knows a library by its first page.
                parts.extend((map.offset == 0).then_some(range.start..range.start + PAGE));
            }
            _ => parts.insert(range.clone()),
        }
        Ok(Self {
            range,
            flags,
            file,
            is_sparse,
            parts,
        })
    }

    pub fn file_bytes(&self) -> usize {
        match self.parts.last() {
            _ if self.is_sparse => self.range.len(),
            last => last.map_or(0, |last| last.end - self.range.start),
        }
    }

    /// Unlike a debugger's read, this one waits for the pager.
    pub fn copy(&self, pid: u32, file: &File, offset: usize) -> io::Result<()> {
        let mut buffer = vec![0; CHUNK_BYTES];
        for mut part in self.parts.iter().cloned() {
            while !part.is_empty() {
                let (base, len) = (part.start, part.len().min(CHUNK_BYTES));
                let (process, into) = (Pid::from_raw(pid.cast_signed()), &mut buffer[..len]);
                match process_vm_readv(
                    process,
                    &mut [IoSliceMut::new(into)],
                    &[RemoteIoVec { base, len }],
                ) {
                    Ok(bytes @ 1..) => {
                        let place = offset + (base - self.range.start);
                        file.write_all_at(&buffer[..bytes], place as u64)?;
                        part.start += bytes;
                    }
                    // It lies beyond the end of its file.
                    Err(Errno::EFAULT) if !self.is_sparse => part.start += PAGE,
                    result => return Err(result.err().unwrap_or(Errno::EFAULT).into()),
                }
            }
        }
        Ok(())
    }
}

/// With the pages that are in memory.
pub fn survey(pid: u32) -> io::Result<Vec<Segment>> {
    let mappings = Process::new(pid.cast_signed()).and_then(|process| process.smaps());
    let (mappings, maps) = (mappings.map_err(io::Error::other)?, Maps::open(pid)?);
    let mappings = mappings
        .into_iter()
        .filter(|map| map.pathname != MMapPath::Vsyscall);
    mappings.map(|map| Segment::of(map, &maps)).collect()
}

/// Each run is a start and an end.
pub fn add_pages(segments: &mut [Segment], runs: &[[usize; 2]]) {
    let runs = runs.iter().filter(|[start, end]| start < end);
    let known: RangeSet<usize> = runs.map(|&[start, end]| start..end).collect();
    for Segment { range, parts, .. } in segments.iter_mut().filter(|it| it.is_sparse) {
        let within = known.overlapping(&*range);
        parts.extend(within.map(|run| run.start.max(range.start)..run.end.min(range.end)));
    }
}
