//! Calls that fail, wholly or half-way, and must lose nothing that they would keep natively.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use hybridswap_workloads::child::Child;
use hybridswap_workloads::page::{PAGE_BYTES, Page};
use hybridswap_workloads::region::{READ_WRITE, Region};
use hybridswap_workloads::syscall::must;

use crate::paging::*;

crate::cases![
    map_fixed_fails,
    sealed_memory_stays,
    a_sealed_heap_stays,
    advice_stops_at_a_file,
];

const FIXED: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;

#[track_caller]
fn assert_refused(has_failed: bool, error: i32) {
    let found = has_failed.then(|| io::Error::last_os_error().raw_os_error());
    assert_eq!(found, Some(Some(error)));
}

fn span(pages: &mut [Page]) -> (*mut libc::c_void, usize) {
    (pages.as_mut_ptr().cast(), size_of_val(pages))
}

/// Before Linux 6.12 the kernel leaves a hole, which the program can see.
fn map_fixed_fails() {
    let mut region = Region::new(64 * PAGES);
    let (start, bytes) = span(&mut region);
    drop(region.split_off(PAGES));
    round_trip(&mut region, 1);
    page_out(&region);
    let limit = |rlim_cur| libc::rlimit {
        rlim_cur,
        rlim_max: libc::RLIM_INFINITY,
    };
    // SAFETY: the limit makes the mapping fail, and `msync` only asks whether the old one is there.
    let has_stayed = unsafe {
        must(libc::setrlimit(libc::RLIMIT_AS, &limit(1 << 20)));
        let mapped = libc::mmap(start, bytes, READ_WRITE, FIXED, -1, 0);
        assert_refused(mapped == libc::MAP_FAILED, libc::ENOMEM);
        must(libc::setrlimit(
            libc::RLIMIT_AS,
            &limit(libc::RLIM_INFINITY),
        ));
        libc::msync(start, PAGE_BYTES, libc::MS_ASYNC) == 0
    };
    if has_stayed {
        check(&region, 1);
        round_trip(&mut region, 2);
    }
}

fn a_sealed_heap_stays() {
    let region = paged_out(1);
    // SAFETY: the pages are this function's own, and the seal keeps them.
    unsafe {
        let start = libc::sbrk((4 * PAGE_BYTES).cast_signed());
        let page = start.byte_add(start.align_offset(PAGE_BYTES));
        page.write_bytes(7, 3 * PAGE_BYTES);
        page_out_all(&[&region]);
        if libc::syscall(
            libc::SYS_mseal,
            page.byte_add(PAGE_BYTES),
            PAGE_BYTES,
            0_usize,
        ) != 0
        {
            return crate::skip("this kernel cannot seal memory");
        }
        let top = libc::sbrk(0);
        libc::brk(page);
        assert_eq!(libc::sbrk(0), top);
        assert_eq!(page.cast::<u8>().read(), 7);
    }
    check(&region, 1);
}

fn sealed_memory_stays() {
    let (mut region, mut other) = (paged_out(1), paged_out(2));
    let ((start, bytes), (from, _)) = (span(&mut region), span(&mut other));
    // SAFETY: sealing changes no contents.
    if unsafe {
        libc::syscall(
            libc::SYS_mseal,
            span(&mut region[PAGES - 1..]).0,
            PAGE_BYTES,
            0_usize,
        )
    } != 0
    {
        return crate::skip("this kernel cannot seal memory");
    }
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
    // SAFETY: the seal makes each of them fail.
    let calls: [&dyn Fn() -> bool; 3] = unsafe {
        [
            &|| libc::munmap(start, bytes) == -1,
            &|| libc::mmap(start, bytes, READ_WRITE, FIXED, -1, 0) == libc::MAP_FAILED,
            &|| libc::mremap(from, bytes, bytes, flags, start) == libc::MAP_FAILED,
        ]
    };
    for has_failed in calls {
        page_out_all(&[&region[..HALF], &other]);
        assert_refused(has_failed(), libc::EPERM);
        check(&region, 1);
        check(&other, 2);
    }
    std::mem::forget(region);
}

/// The advice holds for the memory before the file, and for none from there on.
fn advice_stops_at_a_file() {
    let mut region = Region::new(PAGES);
    let file = File::open("/proc/self/exe").unwrap();
    let ((start, bytes), (middle, _)) = (span(&mut region), span(&mut region[HALF..]));
    let flags = libc::MAP_PRIVATE | libc::MAP_FIXED;
    // SAFETY: the page is ours, and nothing borrows it.
    let mapped = unsafe { libc::mmap(middle, PAGE_BYTES, READ_WRITE, flags, file.as_raw_fd(), 0) };
    assert_eq!(mapped, middle);
    for advice in [libc::MADV_FREE, libc::MADV_WIPEONFORK] {
        fill(&mut region, 1);
        page_out_all(&[&region[..HALF], &region[HALF + 1..]]);
        // SAFETY: the range is ours, and nothing borrows it.
        assert_refused(
            unsafe { libc::madvise(start, bytes, advice) } == -1,
            libc::EINVAL,
        );
        check_part(&region, HALF..PAGES, 1);
    }
    Child::fork(|| {
        check_zeros(&region[..HALF]);
        check_part(&region, HALF..PAGES, 1);
    })
    .expect_success();
}
