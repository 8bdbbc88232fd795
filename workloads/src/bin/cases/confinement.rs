//! Programs that give rights up.

use std::fs;

use hybridswap_workloads::child::Child;
use hybridswap_workloads::region::Region;
use hybridswap_workloads::syscall::must;
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter};

use crate::paging::*;

crate::cases![
    the_agent_has_no_rights,
    filter_refuses_other_calls,
    filter_kills_for_other_calls,
    filter_forbids_advice,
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
    let instruction = |code: u32, jf, k| sock_filter {
        code: code.try_into().unwrap(),
        jt: 0,
        jf,
        k,
    };
    let mut rules = vec![instruction(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in needed.iter().chain(calls) {
        rules.push(instruction(BPF_JMP | BPF_JEQ, 1, call.try_into().unwrap()));
        rules.push(instruction(BPF_RET, 0, libc::SECCOMP_RET_ALLOW));
    }
    rules.push(instruction(BPF_RET, 0, otherwise));
    let filter = libc::sock_fprog {
        len: rules.len().try_into().unwrap(),
        filter: rules.as_mut_ptr(),
    };
    let (mode, flags) = (
        libc::SECCOMP_SET_MODE_FILTER,
        libc::SECCOMP_FILTER_FLAG_TSYNC,
    );
    // SAFETY: the filter outlives the call, which copies it.
    unsafe {
        must(libc::prctl(
            libc::PR_SET_NO_NEW_PRIVS,
            1_usize,
            0_usize,
            0_usize,
            0_usize,
        ));
        must(libc::syscall(libc::SYS_seccomp, mode, flags, &filter));
    }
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
