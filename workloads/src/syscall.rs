//! System calls for self-checking programs, in which any failure is fatal.

use std::io;

use libc::c_long;

/// Panics with `errno` if a call returned -1.
#[track_caller]
pub fn must<T: Copy + PartialEq + From<i8>>(result: T) -> T {
    assert!(result != T::from(-1), "{}", io::Error::last_os_error());
    result
}

/// How a system call reaches the kernel. A preloaded library can see only the first two.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    /// The C library's function of that name.
    Library,
    /// The C library's `syscall`.
    Syscall,
    /// An instruction in the program itself, as in Go.
    Inline,
}

/// Makes a system call without the C library.
///
/// # Safety
/// The arguments must be valid for the call.
#[track_caller]
pub unsafe fn inline(number: c_long, arguments: [usize; 6]) -> usize {
    // SAFETY: the caller vouches for the call.
    let result = unsafe { crate::arch::system_call(number, arguments) };
    assert!(
        result >= 0,
        "system call {number} failed with error {}",
        -result
    );
    result.cast_unsigned()
}
