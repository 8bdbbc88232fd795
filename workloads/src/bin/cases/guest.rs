//! What a program, or a tool that looks at it, could notice of the agent.

use std::ffi::{CString, c_int, c_void};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::time::Duration;
use std::{env, ptr, thread};

use hybridswap_workloads::child::Child;
use hybridswap_workloads::page::{PAGE_BYTES, Page};
use hybridswap_workloads::region::{READ_WRITE, Region};
use hybridswap_workloads::syscall::must;

use crate::paging::*;

crate::cases![
    one_thread_and_no_child,
    read_while_stopped,
    adopts_orphans,
    stopped_while_forking,
    fork_during_exit,
    mappings_end_with_the_process,
    fork_without_descriptors,
    exec_on_a_small_stack,
    spawning_leaks_nothing,
];

/// Python warns at each `fork` if it counts more threads, and a process with several cannot enter
/// a user namespace.
fn one_thread_and_no_child() {
    let mut region = paged_out(1);
    let mut is_alone = || {
        assert_eq!(fs::read_dir("/proc/self/task").unwrap().count(), 1);
        // SAFETY: a null status pointer is allowed.
        let reaped = unsafe { libc::waitpid(-1, ptr::null_mut(), libc::WNOHANG | libc::__WALL) };
        assert_eq!(reaped, -1);
        round_trip(&mut region, 2);
    };
    is_alone();
    Child::fork(is_alone).expect_success();
}

/// As a profiler does. The stopped program has to give pages back as it is read.
fn read_while_stopped() {
    let mut theirs = Region::new(crate::OPTIONS.ballast / PAGE_BYTES);
    let child = Child::fork(|| {
        fill(&mut theirs, 1);
        // SAFETY: it takes no pointer.
        must(unsafe { libc::raise(libc::SIGSTOP) });
        assert!(crate::OPTIONS.native || resident(&theirs) < theirs.len() / 2);
    });
    let mut ours = Region::new(theirs.len());
    let vector = |pages: &[Page]| libc::iovec {
        iov_base: pages.as_ptr().cast_mut().cast(),
        iov_len: size_of_val(pages),
    };
    // SAFETY: a null status pointer is allowed, and the kernel writes within `ours`.
    unsafe {
        must(libc::waitpid(child.0, ptr::null_mut(), libc::WUNTRACED));
        for (to, from) in ours.chunks_mut(64).zip(theirs.chunks(64)) {
            let read = libc::process_vm_readv(child.0, &vector(to), 1, &vector(from), 1, 0);
            assert_eq!(read.cast_unsigned(), size_of_val(from));
        }
        must(libc::kill(child.0, libc::SIGCONT));
    }
    child.expect_success();
    check(&ours, 1);
}

/// As an init does, it waits for any child, and gets only those that the programs made.
fn adopts_orphans() {
    const ROUND: &str = "CASES_ROUND";
    // SAFETY: it takes no pointer.
    must(unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1_usize) });
    let child = Child::fork(|| assert!(crate::command_for("own_mmap").status().unwrap().success()));
    let round: usize = env::var(ROUND).map_or(0, |round| round.parse().unwrap());
    // SAFETY: a null status pointer is allowed.
    let reaped = unsafe {
        let zombie = libc::WNOHANG | libc::__WALL;
        [0, 0, zombie].map(|flags| libc::waitpid(-1, ptr::null_mut(), flags))
    };
    assert!(
        matches!(reaped, [first, -1, ..=0] if first == child.0),
        "{reaped:?}"
    );
    if round < 2 {
        let mut again = crate::command_for("adopts_orphans");
        panic!("{}", again.env(ROUND, (round + 1).to_string()).exec());
    }
}

/// The stops come at every stage of starting an agent.
fn stopped_while_forking() {
    let _region = paged_out(1);
    let forker = Child::fork(|| {
        // SAFETY: it takes no pointer.
        must(unsafe { libc::setpgid(0, 0) });
        for_a_while(|_| Child::fork(|| {}).expect_success());
    });
    let group = -forker.0;
    let stop_and_continue = || {
        for signal in [libc::SIGSTOP, libc::SIGCONT] {
            // SAFETY: it takes no pointer, and the group is the child's.
            unsafe { libc::kill(group, signal) };
            thread::sleep(Duration::from_micros(50));
        }
    };
    while_repeating(stop_and_continue, || forker.expect_success());
}

/// A child that is forked while another thread ends the process has all of its memory.
fn fork_during_exit() {
    // SAFETY: it takes no pointer.
    must(unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1_usize) });
    let region = paged_out(1);
    for_a_while(|round| {
        let fork = || drop(Child::fork(|| check_part(&region, 0..4, 1)));
        let exit = || {
            thread::sleep(Duration::from_micros(round % 16 * 300));
            hybridswap_workloads::child::exit(0)
        };
        let (_parent, mut status) = (Child::fork(|| while_repeating(fork, exit)), 0);
        // SAFETY: `status` outlives the call.
        while unsafe { libc::wait(&mut status) } != -1 {
            assert_eq!(status, 0);
        }
    });
}

/// A mapping holds its file's lock, so that shows whether the address space is still there.
fn mappings_end_with_the_process() {
    let path = env::temp_dir().join(format!("cases-lock-{}", std::process::id()));
    let file = File::create(&path).unwrap();
    for _ in 0..4 {
        Child::fork(|| {
            let own = File::open(&path).unwrap();
            own.lock().unwrap();
            // SAFETY: the kernel picks an unused range.
            let mapped = unsafe {
                libc::mmap(
                    ptr::null_mut(),
                    PAGE_BYTES,
                    libc::PROT_READ,
                    libc::MAP_SHARED,
                    own.as_raw_fd(),
                    0,
                )
            };
            assert_ne!(mapped, libc::MAP_FAILED);
            std::mem::forget(paged_out(1));
        })
        .expect_success();
        // The agent may still be on its way out of the kernel.
        let is_free = |_| {
            file.try_lock()
                .inspect_err(|_| thread::sleep(Duration::from_millis(10)))
                .is_ok()
        };
        assert!((0..500).any(is_free));
        file.unlock().unwrap();
    }
    fs::remove_file(path).unwrap();
}

fn fork_without_descriptors() {
    let mut region = paged_out(1);
    let limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 16,
    };
    // SAFETY: the limit outlives the call.
    must(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) });
    Child::fork(|| {
        check(&region, 1);
        round_trip(&mut region, 2);
    })
    .expect_success();
}

/// Starts `arguments` from a child that shares this memory, on a stack of 8 KiB above a guard.
fn spawn_on_small_stack(arguments: &[&str], environment: &[String]) {
    extern "C" fn execute(lists: *mut c_void) -> c_int {
        // SAFETY: they are the lists below, which end in null pointers.
        unsafe {
            let [arguments, environment] = *lists.cast::<[*const *const libc::c_char; 2]>();
            libc::execve(*arguments, arguments, environment)
        }
    }
    let arguments: Vec<_> = arguments
        .iter()
        .map(|&it| CString::new(it).unwrap())
        .collect();
    let environment: Vec<_> = environment
        .iter()
        .map(|it| CString::new(&**it).unwrap())
        .collect();
    let lists = [&arguments, &environment].map(|list| {
        list.iter()
            .map(|it| it.as_ptr())
            .chain([ptr::null()])
            .collect::<Vec<_>>()
    });
    let mut lists = lists.each_ref().map(Vec::as_ptr);
    let mut stack = Region::with(16, libc::PROT_NONE, libc::MAP_STACK);
    stack.protect(14..16, READ_WRITE);
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
    let top = stack.as_mut_ptr_range().end.cast();
    // SAFETY: this thread sleeps until the child has executed the program.
    Child(must(unsafe {
        libc::clone(execute, top, flags, (&raw mut lists).cast())
    }))
    .expect_success();
}

fn long_environment() -> Vec<String> {
    (0..2000).map(|number| format!("V{number}=yes")).collect()
}

/// With environments that lack what brings a program into the pool.
fn exec_on_a_small_stack() {
    let _region = paged_out(1);
    let program = env::current_exe().unwrap();
    let command = crate::command_for("own_mmap");
    let words = [program.as_os_str()].into_iter().chain(command.get_args());
    let words: Vec<_> = words.map(|word| word.to_str().unwrap()).collect();
    spawn_on_small_stack(&words, &[]);
    spawn_on_small_stack(
        &["/bin/sh", "-c", "test $V0$V1999 = yesyes"],
        &long_environment(),
    );
}

fn spawning_leaks_nothing() {
    let _region = paged_out(1);
    let size_after = |children| {
        (0..children).for_each(|_| spawn_on_small_stack(&["/bin/true"], &long_environment()));
        let sizes = fs::read_to_string("/proc/self/statm").unwrap();
        sizes.split(' ').next().unwrap().parse::<usize>().unwrap()
    };
    // One copy of that environment takes four pages.
    let before = size_after(2);
    assert!(size_after(64) < before + 128);
}
