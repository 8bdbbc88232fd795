//! Which pool this program belongs to.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::{fmt, ptr, str};

use super::socket::Socket;
use super::sys::{self, Errno, Result, SIGCHLD, WAIT_FOR_CLONES, nr, wait};
use super::text::{Lossy, Strings, Text};
use super::{OWN_FAILURE, arch, environment, glibc};

pub const JOIN: &str = "HYBRIDSWAP_JOIN";
const ROOT: usize = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The program that started this one is in the pool, or is `hybridswap run`.
    Inherited,
    /// The user's variables ask for it.
    Asked,
}

pub struct ChosenPool {
    owner: usize,
    name: Text<72>,
    /// The text of `HYBRIDSWAP_QOS`.
    pub bound: Text<64>,
}

struct Chosen(UnsafeCell<ChosenPool>);

// SAFETY: it is written only before the process joins, and read only from then on.
unsafe impl Sync for Chosen {}

static CHOSEN: Chosen = Chosen(UnsafeCell::new(ChosenPool {
    owner: ROOT,
    name: Text::new(),
    bound: Text::new(),
}));

/// The secret of this program's job, or 0 until the pool has told it.
pub static KEY: AtomicU64 = AtomicU64::new(0);

pub fn chosen() -> &'static ChosenPool {
    // SAFETY: nothing writes to it after `choose` or `set`, and nothing reads it before.
    unsafe { &*CHOSEN.0.get() }
}

/// The entry of an environment that makes a program part of this one's job.
pub fn join_entry() -> Text<128> {
    let (pool, key) = (chosen(), KEY.load(Relaxed));
    Text::format(format_args!("{JOIN}={}/{pool}:{key:016x}", pool.owner))
}

/// Only for the constructor. Ends the program if there can be no pool.
pub fn choose(environment: Strings) -> Origin {
    let variable = |name| environment.variable(name).filter(|text| !text.is_empty());
    let (mut pool, origin) = match (variable(JOIN), variable("HYBRIDSWAP_POOL")) {
        (Some(token), _) => (from_token(token), Origin::Inherited),
        (None, Some(name)) => (named(name), Origin::Asked),
        (None, None) => (private(environment), Origin::Asked),
    };
    pool.bound = Text::join(&[variable("HYBRIDSWAP_QOS").unwrap_or_default()]);
    // SAFETY: there is one thread, and nothing has read the value yet.
    unsafe { *CHOSEN.0.get() = pool };
    origin
}

/// For a linked program, which has found its pool by itself.
///
/// # Safety
/// No other thread may be using the choice.
pub unsafe fn set(owner: usize, name: &[u8]) {
    // SAFETY: the caller answers for it.
    unsafe { *CHOSEN.0.get() = ChosenPool::new(owner, name) };
}

/// # Safety
/// As for [`set`].
pub unsafe fn set_from_token(token: &[u8]) {
    // SAFETY: the caller answers for it.
    unsafe { *CHOSEN.0.get() = from_token(token) };
}

/// Where there is no glibc to draw one.
static IMAGE: AtomicU64 = AtomicU64::new(0);

pub fn set_image(token: u64) {
    IMAGE.store(token, Relaxed);
}

/// A number that is drawn anew at each `exec`.
pub fn image() -> u64 {
    match IMAGE.load(Relaxed) {
        0 => arch::image_token(),
        token => token,
    }
}

fn from_token(token: &[u8]) -> ChosenPool {
    let parse = || {
        let (owner, rest) = str::from_utf8(token).ok()?.split_once('/')?;
        let (name, key) = rest.split_once(':')?;
        KEY.store(u64::from_str_radix(key, 16).ok()?, Relaxed);
        Some(ChosenPool::new(owner.parse().ok()?, name.as_bytes()))
    };
    parse().unwrap_or_else(|| fail!("{JOIN} is damaged\n  unset it: only hybridswap should set it"))
}

fn named(name: &[u8]) -> ChosenPool {
    let mut pools = [sys::user(), ROOT]
        .into_iter()
        .map(|owner| ChosenPool::new(owner, name));
    pools
        .find(|pool| pool.connect().is_ok())
        .unwrap_or_else(|| {
            let name = Lossy(name);
            fail!("no pool named {name} is running\n  start it: hybridswap serve --pool {name}")
        })
}

/// Starts a pager that is no child of the program's, since programs wait for all their children.
fn private(environment: Strings) -> ChosenPool {
    let pid = sys::pid();
    let name = Text::<32>::format(format_args!("pid-{pid}"));
    let pool = ChosenPool::new(sys::user(), name.bytes());
    if pool.connect().is_ok() {
        return pool;
    }
    // SAFETY: the child has its own copy of the memory. It sends no signal when it ends.
    let status = match unsafe { syscall!(nr::CLONE, 0) } {
        Ok(0) => sys::exit_process(start_pager(&pool, pid, environment)),
        started => started.and_then(|child| wait(child, WAIT_FOR_CLONES)),
    };
    match status {
        Ok(Some(0)) => pool,
        // The pager has said why.
        Ok(_) => sys::exit_process(OWN_FAILURE),
        Err(error) => fail!("cannot start the pager: {error}"),
    }
}

/// Returns 0 once the pool listens.
fn start_pager(pool: &ChosenPool, program: usize, environment: Strings) -> usize {
    const NO_HANG: usize = 1;
    // SAFETY: the child has its own copy of the memory.
    let pager = match unsafe { syscall!(nr::CLONE, SIGCHLD) } {
        Ok(0) => become_pager(program, environment),
        Ok(pager) => pager,
        Err(error) => fail!("cannot start the pager: {error}"),
    };
    while wait(pager, NO_HANG) == Ok(None) {
        if pool.connect().is_ok() {
            return 0;
        }
        sys::sleep(500);
    }
    OWN_FAILURE
}

fn become_pager(program: usize, environment: Strings) -> ! {
    let path = Text::<4096>::join(&[glibc::shim_path(), b".pager"]);
    let pid = Text::<16>::format(format_args!("{program}"));
    let [name, command, option] = [c"hybridswap", c"pager", c"--for-pid"].map(|word| word.as_ptr());
    let arguments = [name, command, option, pid.as_ptr(), ptr::null()];
    // SAFETY: the strings end in zero bytes, and the lists in null pointers.
    let result = environment::replace(environment, &[], |environment| unsafe {
        let _ = syscall!(nr::SETSID);
        syscall!(nr::EXECVE, path.as_ptr(), arguments.as_ptr(), environment)
    });
    fail!(
        "cannot start the pager {}: {}\n  use LD_PRELOAD=$(hybridswap preload-path)",
        Lossy(path.bytes()),
        result.err().unwrap_or(Errno::INVAL)
    )
}

impl ChosenPool {
    fn new(owner: usize, name: &[u8]) -> Self {
        Self {
            owner,
            name: Text::join(&[name]),
            bound: Text::new(),
        }
    }

    pub fn owner(&self) -> usize {
        self.owner
    }

    pub fn address(&self) -> Text<128> {
        Text::format(format_args!("{}/{self}", self.owner))
    }

    pub fn connect(&self) -> Result<Socket> {
        let name = Text::<108>::format(format_args!("hybridswap/{}/{self}/attach", self.owner));
        let socket = Socket::connect(name.bytes())?;
        // Anyone can listen at any abstract name, and a pager sees all of a program's memory.
        let is_trusted = [self.owner, sys::user(), ROOT].contains(&socket.peer()?.1);
        is_trusted.then_some(socket).ok_or(Errno::ACCES)
    }
}

impl fmt::Display for ChosenPool {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        Lossy(self.name.bytes()).fmt(out)
    }
}
