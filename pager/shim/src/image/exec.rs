//! The hook for `exec`, which keeps the next program in the pool whatever its environment says.
//!
//! It may run on a stack of a few KiB, and between `vfork` and `exec`, where it takes no lock.

use core::ffi::CStr;
use core::mem::ManuallyDrop;

use super::environment::{self, PRELOAD};
use super::link::{self, Link};
use super::processors::Notice;
use super::spawn::{self, ADOPTED};
use super::sys::{self, AT_FDCWD, Errno, Fd, O_CLOEXEC, O_NONBLOCK, Result, nr};
use super::text::{Lossy, Strings, Text, value_of};
use super::traced::Untraced;
use super::{glibc, pins, pool, traced};
use crate::abi::Call;
use crate::executable::{self, Kind, TRACE_VARIABLE, VALGRIND_VARIABLE};

pub const AT_EMPTY_PATH: usize = 0x1000;
const UNDER_FATAL_FILTER: &str = "under a seccomp filter that would kill it for joining";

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
    // It has been attached, or let go.
    if traced::is_attached() || link::has_left_for_good() {
        return leave_pool(|| run(environment.address()));
    }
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
    match prospect(folder, path, environment) {
        Prospect::Paged => enter_pool(environment, place.is_some(), own.bytes(), run),
        Prospect::Unpaged => {
            leave_pool(|| enter_pool(environment, place.is_some(), own.bytes(), run))
        }
        Prospect::Shimless => {
            let (before, rest) = preload.split_at(place.unwrap_or(0));
            let others = [
                b"LD_PRELOAD=",
                before,
                rest.strip_prefix(shim).unwrap_or(rest),
            ];
            leave_pool(|| environment::replace(environment, &[&others], run))
        }
    }
}

/// What becomes of the next program.
enum Prospect {
    Paged,
    /// Its descendants may still be paged.
    Unpaged,
    /// It cannot even load the shim.
    Shimless,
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
    let shared = link::shared().filter(|_| link::is_owner());
    let Some((shared, glibc_word)) = shared.and_then(|it| Some((it, pins::thread_id_word().ok()?)))
    else {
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

/// Calls for the tracer if the program needs it, and warns if the program cannot be paged.
#[inline(never)]
fn prospect(folder: usize, path: usize, environment: Strings) -> Prospect {
    let Ok(file) = sys::file_status(folder, path, AT_EMPTY_PATH) else {
        return Prospect::Paged;
    };
    let is_program = file.mode & 0o17_0000 == 0o10_0000 && file.mode & 0o111 != 0;
    if !is_program || path == 0 {
        return Prospect::Paged;
    }
    // SAFETY: the kernel has just read it as a string.
    let name = unsafe { CStr::from_ptr(path as _) }.to_bytes();
    let shown = if name.is_empty() { b"a program" } else { name };
    let warn = |reason: &str, prospect| {
        say!(
            "warning: {} runs unpaged, since it is {reason}",
            Lossy(shown)
        );
        prospect
    };
    if spawn::is_fatal() {
        return warn(UNDER_FATAL_FILTER, Prospect::Shimless);
    } else if file.mode & 0o4000 != 0 && file.owner as usize != sys::user() {
        return warn("set-uid", Prospect::Unpaged);
    } else if file.mode & 0o2000 != 0 && file.group as usize != sys::group() {
        return warn("set-gid", Prospect::Unpaged);
    }
    let kind = match kind_of(folder, path, name.is_empty()) {
        Some(Kind::Static) if executable::is_loader(name) => Kind::Ordinary,
        kind => kind.unwrap_or(Kind::Ordinary),
    };
    let shim = glibc::shim_path().as_ptr().expose_provenance();
    let sees_shim = sys::file_status(AT_FDCWD, shim, 0).err() != Some(Errno::NOENT);
    let is_valgrind = environment.variable(VALGRIND_VARIABLE).is_some();
    let wish = environment.variable(TRACE_VARIABLE);
    match kind {
        Kind::Ordinary if sees_shim => Prospect::Paged,
        Kind::Foreign => warn("built for another architecture", Prospect::Shimless),
        _ if is_valgrind => Prospect::Unpaged,
        _ if traced::is_fatal() => warn(UNDER_FATAL_FILTER, Prospect::Shimless),
        _ if ask_for_tracer(shown, kind, wish) => Prospect::Paged,
        Kind::Go if sees_shim => Prospect::Paged,
        Kind::Static => Prospect::Unpaged,
        _ => Prospect::Shimless,
    }
}

/// Warns if that fails, or if the user's `wish` is against it.
pub fn ask_for_tracer(name: &[u8], kind: Kind, wish: Option<&[u8]>) -> bool {
    let why = match wish {
        Some(b"0") => Untraced::because(format_args!("{} is 0", TRACE_VARIABLE)),
        _ => match traced::ask() {
            Ok(()) => return true,
            Err(why) => why,
        },
    };
    let name = Lossy(name);
    match kind {
        Kind::Go => say!("warning: the static programs that {name} starts run unpaged: {why}"),
        Kind::Ordinary => say!("warning: {name} runs unpaged in its new root: {why}"),
        _ => say!("warning: {name} runs unpaged, since it is {kind} and {why}"),
    }
    false
}

/// That of the file, or of its interpreter. Without a path, `folder` is the file.
#[inline(never)]
fn kind_of(mut folder: usize, mut path: usize, is_open: bool) -> Option<Kind> {
    /// The kernel follows as many `#!` lines.
    const MOST_SCRIPTS: usize = 5;
    let mut line = [0_u8; 256];
    for depth in 0..MOST_SCRIPTS {
        // SAFETY: the kernel checks the path.
        let open = || unsafe { syscall!(nr::OPENAT, folder, path, O_CLOEXEC | O_NONBLOCK) };
        let opened = match is_open && depth == 0 {
            true => None,
            false => Some(Fd(open().ok()?)),
        };
        let file = ManuallyDrop::new(Fd(opened.as_ref().map_or(folder, |file| file.0)));
        let length = file.read_at(&mut line[..255], 0).ok()?;
        let Some(rest) = line[..length].strip_prefix(b"#!") else {
            return Kind::of(|buffer, offset| {
                (file.read_at(buffer, offset) == Ok(buffer.len())).then_some(())
            });
        };
        let start = length - rest.trim_ascii_start().len();
        let name = line[start..length].split(u8::is_ascii_whitespace).next()?;
        line[start + name.len()] = 0;
        (folder, path) = (AT_FDCWD, line[start..].as_ptr().expose_provenance());
    }
    None
}
