//! Programs that give rights up.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::{fs, ptr};

use hybridswap_workloads::child::Child;
use hybridswap_workloads::region::{READ_WRITE, Region};
use hybridswap_workloads::seccomp::Filter;
use hybridswap_workloads::syscall::must;
use libc::c_long;

use crate::paging::*;

crate::cases![
    the_agent_has_no_rights,
    filter_refuses_other_calls,
    filter_kills_for_other_calls,
    filter_forbids_advice,
    filter_comes_while_threads_map,
    filter_kills_for_joining,
    filter_of_a_spawned_child,
];

fn the_agent_has_no_rights() {
    let _region = paged_out(1);
    // It has the program's memory, and so its arguments and the place of its stack.
    let place_of_stack = |folder: &std::path::Path| {
        let status = fs::read_to_string(folder.join("stat")).ok()?;
        status
            .rsplit(") ")
            .next()?
            .split(' ')
            .nth(25)
            .map(str::to_owned)
    };
    let own = place_of_stack("/proc/self".as_ref());
    let folders = fs::read_dir("/proc")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let statuses = folders.filter(|folder| place_of_stack(folder) == own);
    let statuses = statuses.flat_map(|folder| fs::read_to_string(folder.join("status")));
    let agents: Vec<_> = statuses
        .filter(|status| status.contains("hswap-agent"))
        .collect();
    assert_eq!(agents.len(), usize::from(!crate::OPTIONS.native));
    for status in agents {
        for line in [
            "CapPrm:\t0000000000000000",
            "CapEff:\t0000000000000000",
            "NoNewPrivs:\t1",
            "Seccomp:\t2",
        ] {
            assert!(status.contains(line), "{status}");
        }
    }
}

/// Gives all threads a filter that allows only `calls`, and what this program's checks need.
fn allow_only(calls: &[c_long], otherwise: u32) {
    use libc::{
        SYS_brk, SYS_clock_gettime, SYS_exit_group, SYS_mincore, SYS_mmap, SYS_munmap, SYS_write,
    };
    let needed = [
        SYS_write,
        SYS_brk,
        SYS_mmap,
        SYS_munmap,
        SYS_mincore,
        SYS_clock_gettime,
        SYS_exit_group,
    ];
    Filter::default()
        .allow_only(&[&needed, calls].concat(), otherwise)
        .install();
}

/// In a child, which ends without the calls that Rust's runtime would make.
fn is_paged_under_filter(calls: &[c_long], otherwise: u32) {
    Child::fork(|| {
        let mut region = paged_out(1);
        allow_only(calls, otherwise);
        check(&region, 1);
        // More calls than the shim has bells for.
        (0..300).for_each(|_| drop(Region::new(1)));
        round_trip(&mut region, 2);
        round_trip(&mut Region::new(PAGES), 3);
    })
    .expect_success();
}

fn filter_refuses_other_calls() {
    is_paged_under_filter(
        &[libc::SYS_madvise],
        libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
    );
}

fn filter_kills_for_other_calls() {
    is_paged_under_filter(&[libc::SYS_madvise], libc::SECCOMP_RET_KILL_PROCESS);
}

fn filter_forbids_advice() {
    is_paged_under_filter(&[], libc::SECCOMP_RET_KILL_PROCESS);
}

/// Threads are in the hooks, or wait for one another there, as their calls become forbidden.
fn filter_comes_while_threads_map() {
    let _region = paged_out(1);
    for_a_while(|_| {
        let map = || drop(Region::new(16));
        let confine = || {
            std::thread::sleep(std::time::Duration::from_millis(1));
            // SAFETY: the call is invalid. Libraries make it to see whether the kernel knows it.
            unsafe { libc::syscall(libc::SYS_seccomp, 0, 1, 0) };
            Filter::default()
                .refuse(&[libc::SYS_nanosleep], libc::EPERM)
                .install();
        };
        Child::fork(|| while_repeating(map, || while_repeating(map, confine))).expect_success();
    });
}

/// The next program runs unpaged.
fn filter_kills_for_joining() {
    let _region = paged_out(1);
    Child::fork(|| {
        Filter::default().kill_for(libc::SYS_clone).install();
        panic!("{}", Command::new("/bin/true").exec());
    })
    .expect_success();
    // Only a static program would make this call to join.
    Child::fork(|| {
        Filter::default().kill_for(libc::SYS_seccomp).install();
        panic!("{}", Command::new("/sbin/ldconfig").arg("--version").exec());
    })
    .expect_success();
}

/// It shares its parent's memory, but not its filters.
fn filter_of_a_spawned_child() {
    extern "C" fn confine(_: *mut libc::c_void) -> libc::c_int {
        Filter::default()
            .refuse(&[libc::SYS_socket], libc::EPERM)
            .install();
        0
    }
    let (mut region, mut stack) = (paged_out(1), Region::with(64, READ_WRITE, libc::MAP_STACK));
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
    let top = stack.as_mut_ptr_range().end.cast();
    // SAFETY: this thread sleeps until the child has ended.
    Child(must(unsafe {
        libc::clone(confine, top, flags, ptr::null_mut())
    }))
    .expect_success();
    Child::fork(|| round_trip(&mut region, 2)).expect_success();
}
