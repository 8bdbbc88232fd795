//! The hook for `exec`, which keeps the next program in the pool whatever its environment says.
//!
//! It may run on a stack of a few KiB, and between `vfork` and `exec`, where it takes no lock.

use core::ffi::CStr;

use super::environment::{self, PRELOAD};
use super::link::{self, Link};
use super::processors::Notice;
use super::spawn::{self, ADOPTED};
use super::sys::{self, AT_FDCWD, Fd, Result, nr};
use super::text::{Lossy, Strings, Text, value_of};
use super::{arch, glibc, pool};
use crate::abi::Call;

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
    let mut run = |environment: usize| {
        arguments[position] = environment;
        Notice::read().free_this_thread();
        // SAFETY: it is the program's own call, at most with another environment.
        unsafe { sys::raw(number, arguments) }
    };
    let own = pool::join_entry();
    let join = environment.variable(pool::JOIN);
    // Another pool's name, or none, is a deliberate choice.
    if join.is_some() && join != value_of(own.bytes(), pool::JOIN) {
        return leave_pool(|| run(environment.address()));
    }
    let (shim, preload) = (
        glibc::shim_path(),
        environment.variable(PRELOAD).unwrap_or_default(),
    );
    let place = preload
        .windows(shim.len().max(1))
        .position(|part| part == shim);
    if warn_if_unpageable(folder, path) {
        if !spawn::is_fatal() {
            // Its descendants may still be paged.
            return leave_pool(|| enter_pool(environment, place.is_some(), own.bytes(), run));
        }
        let (before, rest) = preload.split_at(place.unwrap_or(0));
        let others = [
            b"LD_PRELOAD=",
            before,
            rest.strip_prefix(shim).unwrap_or(rest),
        ];
        return leave_pool(|| environment::replace(environment, &[&others], run));
    }
    enter_pool(environment, place.is_some(), own.bytes(), run)
}

fn enter_pool(
    environment: Strings,
    has_shim: bool,
    join: &[u8],
    run: impl FnOnce(usize) -> Result,
) -> Result {
    let adopted = spawn::adopted();
    if has_shim && environment.variable(pool::JOIN).is_some() && adopted.is_none() {
        return run(environment.address());
    }
    let preload = environment.variable(PRELOAD).unwrap_or_default();
    let preload: &[&[u8]] = match (has_shim, preload) {
        (true, _) => &[b"LD_PRELOAD=", preload],
        (false, []) => &[b"LD_PRELOAD=", glibc::shim_path()],
        (false, _) => &[b"LD_PRELOAD=", glibc::shim_path(), b":", preload],
    };
    let note = Text::<48>::format(format_args!("{ADOPTED}={}", adopted.unwrap_or(0)));
    let added = [preload, &[join], &[note.bytes()]];
    environment::replace(
        environment,
        &added[..2 + usize::from(adopted.is_some())],
        run,
    )
}

/// No hello will tell the pager that this address space is done with. So the kernel is asked to
/// clear a word when the thread leaves it, and the pager to watch that.
fn leave_pool(execute: impl FnOnce() -> Result) -> Result {
    const PR_GET_TID_ADDRESS: usize = 40;
    let mut glibc_word = 0_usize;
    // SAFETY: the kernel writes one pointer.
    let mut ask = || unsafe { syscall!(nr::PRCTL, PR_GET_TID_ADDRESS, &raw mut glibc_word) };
    let Some(shared) = link::shared().filter(|_| link::is_owner() && ask().is_ok()) else {
        return execute();
    };
    // SAFETY: both words last as long as the thread is in this address space.
    let watch = |word: usize| unsafe { syscall!(nr::SET_TID_ADDRESS, word) };
    shared.departure.begin();
    let _ = watch(shared.departure.word().as_ptr().expose_provenance());
    Link::lock().inspect(|link| _ = link.call(Call::Executing, 0..0));
    let result = execute();
    let _ = watch(glibc_word);
    shared.departure.cancel();
    result
}

/// Returns whether it has warned.
#[inline(never)]
fn warn_if_unpageable(folder: usize, path: usize) -> bool {
    let Ok(file) = sys::file_status(folder, path, AT_EMPTY_PATH) else {
        return false;
    };
    let is_program = file.mode & 0o17_0000 == 0o10_0000 && file.mode & 0o111 != 0;
    if !is_program || path == 0 {
        return false;
    }
    // SAFETY: the kernel has just read it as a string.
    let name = unsafe { CStr::from_ptr(path as _) }.to_bytes();
    let is_loader = name.ends_with(arch::LOADER);
    let reason = if spawn::is_fatal() {
        "under a seccomp filter that would kill it for joining"
    } else if file.mode & 0o4000 != 0 && file.owner as usize != sys::user() {
        "set-uid"
    } else if file.mode & 0o2000 != 0 && file.group as usize != sys::group() {
        "set-gid"
    } else if !is_loader && is_static(folder, path) == Some(true) {
        "statically linked"
    } else {
        return false;
    };
    let name = Lossy(if name.is_empty() { b"a program" } else { name });
    say!("warning: {name} runs unpaged, since it is {reason}");
    true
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
