//! Memory that something other than the pager has a hold on: System V segments, io_uring, and a
//! userfaultfd of the program's own.

use std::{io, ptr};

use hybridswap_workloads::child::{self, Child};
use hybridswap_workloads::page::PAGE_BYTES;
use hybridswap_workloads::region::{READ_WRITE, Region};
use hybridswap_workloads::syscall::must;
use linux_raw_sys::general::{UFFD_API, UFFD_USER_MODE_ONLY};
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_COPY, UFFDIO_REGISTER};

use crate::paging::*;

crate::cases![
    segment_over_live_memory,
    pinned_huge_page,
    own_userfaultfd_next_door,
];

/// `SHM_REMAP` replaces memory without an event.
fn segment_over_live_memory() {
    let mut region = paged_out(1);
    let (start, bytes) = (region[MIDDLE].as_mut_ptr(), MIDDLE.len() * PAGE_BYTES);
    // SAFETY: the range is ours, and nothing borrows it.
    unsafe {
        let segment = must(libc::shmget(libc::IPC_PRIVATE, bytes, 0o600));
        let attached = libc::shmat(segment, start.cast(), libc::SHM_REMAP);
        must(libc::shmctl(segment, libc::IPC_RMID, ptr::null_mut()));
        assert_eq!(attached, start.cast());
    }
    Child::fork(|| check_hollow(&region, 1)).expect_success();
    // SAFETY: the hole is filled again before anything looks at it.
    must(unsafe { libc::shmdt(start.cast()) });
    let tail = region.split_off(MIDDLE.end);
    std::mem::forget(region.split_off(MIDDLE.start));
    region.resize(MIDDLE.end, false);
    check_part(&region, 0..MIDDLE.start, 1);
    check_zeros(&region[MIDDLE]);
    drop(tail);
}

/// The kernel cannot split it, and a move of part of it would try for ever.
fn pinned_huge_page() {
    const REGISTER_BUFFERS: usize = 0;
    let mut region = Region::new(PAGES);
    let first = region.as_ptr().align_offset(HALF * PAGE_BYTES);
    let huge = &mut region[first..first + HALF];
    let buffer = libc::iovec {
        iov_base: huge.as_mut_ptr().cast(),
        iov_len: size_of_val(huge),
    };
    fill(huge, 1);
    let mut parameters = [0_u64; 15];
    // SAFETY: no contents change, and `parameters` has the size of `struct io_uring_params`.
    let is_set_up = unsafe {
        let ring = libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr());
        libc::madvise(buffer.iov_base, buffer.iov_len, libc::MADV_COLLAPSE) == 0
            && libc::syscall(
                libc::SYS_io_uring_register,
                ring,
                REGISTER_BUFFERS,
                &buffer,
                1,
            ) == 0
    };
    if !is_set_up {
        let error = io::Error::last_os_error();
        child::skip(&format!("no huge page can be pinned here: {error}"));
    }
    round_trip(&mut Region::new(PAGES), 2);
    check(huge, 1);
}

/// The kernel lets a pager fill memory that any userfaultfd has registered.
fn own_userfaultfd_next_door() {
    let mut source = Region::new(HALF);
    fill(&mut source, 2);
    let mut region = Region::new(MIDDLE.start + HALF);
    let mut neighbour = region.split_off(MIDDLE.start);
    let (start, bytes) = (neighbour.as_mut_ptr(), HALF * PAGE_BYTES);
    let shared = libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
    // SAFETY: the range is ours, and each request gets the structure that it expects.
    let own = unsafe {
        let mapped = libc::mmap(start.cast(), bytes, READ_WRITE, shared, -1, 0);
        assert_eq!(mapped, start.cast());
        let own = must(libc::syscall(libc::SYS_userfaultfd, UFFD_USER_MODE_ONLY));
        let own = own.try_into().unwrap();
        must(libc::ioctl(
            own,
            UFFDIO_API.into(),
            &mut [UFFD_API as usize, 0, 0],
        ));
        must(libc::ioctl(
            own,
            UFFDIO_REGISTER.into(),
            &mut [start.addr(), bytes, 1, 0],
        ));
        own
    };
    fill(&mut region, 1);
    round_trip(&mut region, 3);
    let mut request = [start.addr(), source.as_ptr().addr(), bytes, 0, 0];
    // SAFETY: the target is ours, and nothing has looked at it. It must still be missing.
    must(unsafe { libc::ioctl(own, UFFDIO_COPY.into(), &mut request) });
    check(&neighbour, 2);
}
