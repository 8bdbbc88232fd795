//! One system call, by either route.

use std::io;

use hybridswap_workloads::syscall::{Route, must};
use libc::{c_int, c_long, c_uint, c_void};

use crate::step::Limit;

/// The return value, or `errno`.
pub type Answer = Result<usize, i32>;

/// A call for which the C library has no function goes through its `syscall`.
///
/// # Safety
/// Whatever the call changes must be memory to which nothing refers.
#[expect(
    clippy::cast_possible_truncation,
    reason = "these arguments are C ints"
)]
pub unsafe fn invoke<const N: usize>(route: Route, number: c_long, given: [usize; N]) -> Answer {
    let [a, b, c, d, e, f] = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    let (address, int) = (a as *mut c_void, |word: usize| word as c_int);
    // SAFETY: the caller answers for it.
    let result = unsafe {
        match matches!(route, Route::Library).then_some(number) {
            Some(libc::SYS_mmap) => libc::mmap(address, b, int(c), int(d), int(e), f as _) as isize,
            Some(libc::SYS_munmap) => libc::munmap(address, b) as isize,
            Some(libc::SYS_mremap) => libc::mremap(address, b, c, int(d), e) as isize,
            Some(libc::SYS_mprotect) => libc::mprotect(address, b, int(c)) as isize,
            Some(libc::SYS_madvise) => libc::madvise(address, b, int(c)) as isize,
            Some(libc::SYS_mlock) => libc::mlock(address, b) as isize,
            Some(libc::SYS_mlock2) => libc::mlock2(address, b, c as c_uint) as isize,
            Some(libc::SYS_munlock) => libc::munlock(address, b) as isize,
            Some(libc::SYS_msync) => libc::msync(address, b, int(c)) as isize,
            Some(libc::SYS_brk) => libc::brk(address) as isize,
            Some(libc::SYS_shmat) => libc::shmat(int(a), b as _, int(c)) as isize,
            Some(libc::SYS_shmdt) => libc::shmdt(address) as isize,
            Some(libc::SYS_pread64) => libc::pread(int(a), b as _, c, d as _),
            _ => libc::syscall(number, a, b, c, d, e, f) as isize,
        }
    };
    match result {
        -1 => Err(io::Error::last_os_error().raw_os_error().unwrap_or(0)),
        _ => Ok(result.cast_unsigned()),
    }
}

/// `call` must not allocate.
pub fn under<T>(limit: Option<Limit>, call: impl FnOnce() -> T) -> T {
    let resource = match limit {
        None => return call(),
        Some(Limit::AddressSpace) => libc::RLIMIT_AS,
        Some(Limit::Data) => libc::RLIMIT_DATA,
    };
    let mut usual = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the limits outlive the calls.
    unsafe {
        must(libc::getrlimit(resource, &mut usual));
        // The kernel ignores a data limit of 0.
        let low = libc::rlimit {
            rlim_cur: 1,
            ..usual
        };
        must(libc::setrlimit(resource, &low));
        let result = call();
        must(libc::setrlimit(resource, &usual));
        result
    }
}
