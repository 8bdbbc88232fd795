//! The hook for `exec`, which keeps the next program in the pool whatever its environment says.
//!
//! It may run between `vfork` and `exec`, so it takes no lock, and on a stack of a few KiB.

use core::ffi::CStr;

use super::environment::{self, PRELOAD};
use super::processors::Notice;
use super::sys::{self, AT_FDCWD, Fd, Result, nr};
use super::text::{Lossy, Strings, value_of};
use super::{arch, glibc, pool};

pub const AT_EMPTY_PATH: usize = 0x1000;

/// # Safety
/// As for `execve` or `execveat`, whichever `number` names.
pub unsafe fn execute(number: usize, mut arguments: [usize; 6]) -> Result {
    let (folder, path, position) = match number {
        nr::EXECVE => (AT_FDCWD, arguments[0], 2),
        _ => (arguments[0], arguments[1], 3),
    };
    // SAFETY: the program passes this as an environment.
    let environment = unsafe { Strings::at(arguments[position]) };
    let mut run = |environment: Option<usize>| {
        arguments[position] = environment.unwrap_or(arguments[position]);
        Notice::read().free_this_thread();
        // SAFETY: it is the program's own call, at most with a longer environment.
        unsafe { sys::raw(number, arguments) }
    };
    let own = pool::join_entry();
    let join = environment.variable(pool::JOIN);
    // Another pool's name, or none, is a deliberate choice.
    if join.is_some() && join != value_of(own.bytes(), pool::JOIN) {
        return run(None);
    }
    warn_if_unpageable(folder, path);
    let preload = environment.variable(PRELOAD).unwrap_or_default();
    let mut libraries = preload.split(|byte| b": ".contains(byte));
    let has_shim = libraries.any(|library| library == glibc::shim_path());
    if has_shim && join.is_some() {
        return run(None);
    }
    let preload: &[&[u8]] = match (has_shim, preload) {
        (true, _) => &[b"LD_PRELOAD=", preload],
        (false, []) => &[b"LD_PRELOAD=", glibc::shim_path()],
        (false, _) => &[b"LD_PRELOAD=", glibc::shim_path(), b":", preload],
    };
    environment::replace(environment, &[preload, &[own.bytes()]], |list| {
        run(Some(list))
    })
}

#[inline(never)]
fn warn_if_unpageable(folder: usize, path: usize) {
    let Ok(file) = sys::file_status(folder, path, AT_EMPTY_PATH) else {
        return;
    };
    let is_program = file.mode & 0o17_0000 == 0o10_0000 && file.mode & 0o111 != 0;
    if !is_program || path == 0 {
        return;
    }
    // SAFETY: the kernel has just read it as a string.
    let name = unsafe { CStr::from_ptr(path as _) }.to_bytes();
    let is_loader = name.ends_with(arch::LOADER);
    let reason = if file.mode & 0o4000 != 0 && file.owner as usize != sys::user() {
        "set-uid"
    } else if file.mode & 0o2000 != 0 && file.group as usize != sys::group() {
        "set-gid"
    } else if !is_loader && is_static(folder, path) == Some(true) {
        "statically linked"
    } else {
        return;
    };
    let name = Lossy(if name.is_empty() { b"a program" } else { name });
    say!("warning: {name} runs unpaged, since it is {reason}");
}

/// Whether it is a 64-bit ELF file that names no loader.
#[inline(never)]
fn is_static(folder: usize, path: usize) -> Option<bool> {
    const HEADER_BYTES: usize = 56;
    const PT_INTERP: [u8; 4] = 3_u32.to_le_bytes();
    // SAFETY: the kernel checks the path.
    let file = Fd(unsafe { syscall!(nr::OPENAT, folder, path, sys::O_CLOEXEC) }.ok()?);
    let mut start = [0; 64];
    file.read_at(&mut start, 0).ok()?;
    start.strip_prefix(b"\x7fELF\x02")?;
    let offset = usize::from_le_bytes(*start[32..].first_chunk()?);
    for index in 0..usize::from(u16::from_le_bytes(*start[56..].first_chunk()?)) {
        let mut kind = [0; 4];
        let read = file.read_at(&mut kind, offset.checked_add(index * HEADER_BYTES)?);
        if read
            .ok()
            .filter(|&bytes| bytes == kind.len())
            .map(|_| kind)?
            == PT_INTERP
        {
            return Some(false);
        }
    }
    Some(true)
}
