//! Changes to mappings whose pages are out.

use std::os::unix::process::ExitStatusExt;

use hybridswap_workloads::child::Child;
use hybridswap_workloads::page::{Content, PAGE_BYTES};
use hybridswap_workloads::region::{READ_WRITE, Region};
use hybridswap_workloads::syscall::must;

use crate::paging::*;

crate::cases![
    mremap_grows_in_place,
    mremap_shrinks,
    mremap_moves,
    mremap_moves_a_part,
    mremap_moves_and_shrinks,
    mremap_dontunmap,
    mremap_moves_several,
    mremap_grows_locked_memory,
    partial_munmap,
    map_fixed_over_live_memory,
    protect_while_out,
    protect_then_page_out,
    executable_memory,
    shared_mapping,
    many_mappings,
    sparse_terabyte,
];

fn mremap_grows_in_place() {
    let mut region = Region::new(2 * PAGES);
    let room = region.split_off(PAGES);
    fill(&mut region, 1);
    page_out(&region);
    drop(room);
    region.resize(2 * PAGES, false);
    check_part(&region, 0..PAGES, 1);
    check_zeros(&region[PAGES..]);
    round_trip(&mut region, 2);
}

fn mremap_shrinks() {
    let mut region = paged_out(1);
    region.resize(MIDDLE.start, false);
    region.resize(PAGES, false);
    check_part(&region, 0..MIDDLE.start, 1);
    check_zeros(&region[MIDDLE.start..]);
}

fn mremap_moves() {
    let mut target = Region::new(2 * PAGES);
    fill(&mut target, 9);
    let mut region = paged_out(1);
    region.move_onto(target);
    check_part(&region, 0..PAGES, 1);
    check_zeros(&region[PAGES..]);
    round_trip(&mut region, 2);
}

/// Growth forces the move, since the rest of the mapping is in the way.
fn mremap_moves_a_part() {
    let mut head = paged_out(1);
    let tail = head.split_off(MIDDLE.start);
    head.resize(PAGES, true);
    check_part(&head, 0..MIDDLE.start, 1);
    check_zeros(&head[MIDDLE.start..]);
    for (page, index) in tail.iter().zip(MIDDLE.start..) {
        check_page(page, Content::new(index, 1));
    }
}

/// Some kernels report the old length, which reaches into the target's neighbour.
fn mremap_moves_and_shrinks() {
    let (mut region, mut target) = (paged_out(1), paged_out(2));
    let neighbour = target.split_off(MIDDLE.start);
    region.move_onto(target);
    check(&region, 1);
    for (page, index) in neighbour.iter().zip(MIDDLE.start..) {
        check_page(page, Content::new(index, 2));
    }
}

fn mremap_dontunmap() {
    let mut old = paged_out(1);
    let mut new = old.move_pages_out();
    check_zeros(&old);
    check(&new, 1);
    round_trip(&mut old, 2);
    round_trip(&mut new, 3);
}

/// Before Linux 6.17 the call fails, and moves nothing.
fn mremap_moves_several() {
    let (mut region, mut target) = (paged_out(1), Region::new(PAGES));
    region.protect(MIDDLE, libc::PROT_READ);
    let (from, to) = (region.as_mut_ptr().cast(), target.as_mut_ptr().cast());
    let (bytes, flags) = (
        PAGES * PAGE_BYTES,
        libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED,
    );
    // SAFETY: both ranges are ours, and nothing borrows them.
    if unsafe { libc::mremap(from, bytes, bytes, flags, to) } != to {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        let mut numbers = release.split(['.', '-']).map(|it| it.parse().unwrap_or(0));
        assert!((numbers.next(), numbers.next()) < (Some(6), Some(17)));
        return check(&region, 1);
    }
    std::mem::forget(region);
    check(&target, 1);
    page_out(&target);
    check(&target, 1);
}

fn mremap_grows_locked_memory() {
    let mut region = paged_out(1);
    let _in_the_way = region.split_off(HALF);
    region.set_locked(region.all(), true);
    region.resize(PAGES, true);
    assert_eq!(resident(&region), PAGES);
    check_part(&region, 0..HALF, 1);
    check_zeros(&region[HALF..]);
}

fn partial_munmap() {
    let mut head = paged_out(1);
    let tail = head.split_off(MIDDLE.end);
    drop(head.split_off(MIDDLE.start));
    // What is mapped into the hole must not get the old pages.
    head.resize(MIDDLE.end, false);
    check_part(&head, 0..MIDDLE.start, 1);
    check_zeros(&head[MIDDLE]);
    for (page, index) in tail.iter().zip(MIDDLE.end..) {
        check_page(page, Content::new(index, 1));
    }
}

fn map_fixed_over_live_memory() {
    let mut region = paged_out(1);
    region.map_over(MIDDLE);
    check_hollow(&region, 1);
    round_trip(&mut region, 2);
}

fn protect_while_out() {
    let mut region = paged_out(1);
    region.protect(0..HALF, libc::PROT_READ);
    region.protect(HALF..PAGES, libc::PROT_NONE);
    check_part(&region, 0..HALF, 1);
    let writer = Child::fork(|| fill_part(&mut region, 0..1, 2));
    assert_eq!(writer.wait().signal(), Some(libc::SIGSEGV));
    let reader = Child::fork(|| check_part(&region, HALF..PAGES, 1));
    assert_eq!(reader.wait().signal(), Some(libc::SIGSEGV));
    region.protect(region.all(), READ_WRITE);
    check(&region, 1);
    round_trip(&mut region, 2);
}

fn protect_then_page_out() {
    let mut region = Region::new(PAGES);
    for (protection, version) in [(libc::PROT_READ, 1), (libc::PROT_NONE, 2)] {
        fill(&mut region, version);
        region.protect(region.all(), protection);
        page_out(&region);
        region.protect(region.all(), libc::PROT_READ);
        check(&region, version);
        region.protect(region.all(), READ_WRITE);
    }
}

/// As a compiler keeps its code. It cannot be moved, and a copy could miss a write.
fn executable_memory() {
    let mut code = Region::with(HALF, READ_WRITE | libc::PROT_EXEC, 0);
    under_pressure(|| {
        for_a_while(|version| {
            fill(&mut code, version);
            check(&code, version);
        });
    });
}

/// Shared memory stays the kernel's, and so stays shared.
fn shared_mapping() {
    let mut shared = Region::shared(4 * PAGES);
    fill(&mut shared, 1);
    drop(paged_out(9));
    Child::fork(|| fill(&mut shared, 2)).expect_success();
    under_pressure(|| for_a_while(|_| check(&shared, 2)));
}

fn many_mappings() {
    // The guard page keeps the kernel from merging neighbours.
    let guarded = |version| {
        let mut region = Region::new(2);
        region.protect(1..2, libc::PROT_NONE);
        fill(&mut region[..1], version);
        region
    };
    let regions: Vec<Region> = (0..20_000).map(guarded).collect();
    let parts: Vec<_> = regions.iter().map(|region| &region[..1]).collect();
    // A fault in this list, while it is gone through, could bring pages back ahead of use.
    // SAFETY: locking changes no contents.
    must(unsafe { libc::mlock(parts.as_ptr().cast(), size_of_val(&*parts)) });
    page_out_all(&parts);
    for (region, version) in regions.iter().zip(0..) {
        check(&region[..1], version);
    }
}

fn sparse_terabyte() {
    const TOTAL: usize = (1 << 40) / PAGE_BYTES;
    let mut region = Region::with(TOTAL, READ_WRITE, libc::MAP_NORESERVE);
    let touched = || (0..TOTAL).step_by(TOTAL / 4096 + 1);
    for index in touched() {
        fill_part(&mut region, index..index + 1, 1);
    }
    page_out_all(
        &touched()
            .map(|index| &region[index..=index])
            .collect::<Vec<_>>(),
    );
    for index in touched() {
        check_part(&region, index..index + 1, 1);
        check_zeros(&region[index + 1..index + 2]);
    }
}
