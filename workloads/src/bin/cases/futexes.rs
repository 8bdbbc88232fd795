//! Futex words that the kernel itself writes.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;
use std::{mem, ptr, thread};

use hybridswap_workloads::region::Region;
use hybridswap_workloads::syscall::must;

use crate::paging::*;

crate::cases![futex_wake_op, futex_lock_pi, priority_mutex_after_a_signal];

/// The first word of a page of zeros that is out, and of one that was never touched.
fn on_missing_words(act: impl Fn(&AtomicU32)) {
    let mut region = paged_out(1);
    region[HALF][..4].fill(0);
    page_out(&region);
    for page in [&mut region[HALF], &mut Region::new(PAGES)[HALF]] {
        // SAFETY: the page is aligned, and borrowed exclusively.
        act(unsafe { AtomicU32::from_ptr(page.as_mut_ptr().cast()) });
    }
}

fn futex_wake_op() {
    on_missing_words(|word| {
        let (other, wake) = (0_u32, libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG);
        let add = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 7, libc::FUTEX_OP_CMP_EQ, 0);
        // SAFETY: both words outlive the call.
        must(unsafe {
            libc::syscall(
                libc::SYS_futex,
                &other,
                wake,
                1,
                1_usize,
                word.as_ptr(),
                add,
            )
        });
        assert_eq!(word.load(SeqCst), 7);
    });
}

fn futex_lock_pi() {
    on_missing_words(|word| {
        for (operation, owner) in [
            (libc::FUTEX_LOCK_PI, std::process::id()),
            (libc::FUTEX_UNLOCK_PI, 0),
        ] {
            // SAFETY: the word outlives the call.
            must(unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, 0, 0_usize) });
            assert_eq!(word.load(SeqCst), owner);
        }
    });
}

/// The signal restarts the wait, which then reads the mutex without glibc having touched it.
fn priority_mutex_after_a_signal() {
    extern "C" fn ignore(_: libc::c_int) {}
    let mut region = Region::new(PAGES);
    fill(&mut region, 1);
    let address = region[HALF].as_mut_ptr() as usize;
    let mutex = move || address as *mut libc::pthread_mutex_t;
    // SAFETY: the mutex is in our own page, and is initialised before use.
    unsafe {
        let mut attributes = mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_setprotocol(&mut attributes, libc::PTHREAD_PRIO_INHERIT);
        assert_eq!(libc::pthread_mutex_init(mutex(), &attributes), 0);
        assert_eq!(libc::pthread_mutex_lock(mutex()), 0);
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = ignore as *const () as usize;
        must(libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut()));
        let waiter = thread::spawn(move || libc::pthread_mutex_lock(mutex()));
        thread::sleep(Duration::from_millis(50));
        page_out_all(&[&region[..HALF], &region[HALF + 1..]]);
        libc::pthread_kill(
            std::os::unix::thread::JoinHandleExt::as_pthread_t(&waiter),
            libc::SIGUSR1,
        );
        thread::sleep(Duration::from_millis(50));
        assert_eq!(libc::pthread_mutex_unlock(mutex()), 0);
        assert_eq!(waiter.join().unwrap(), 0);
    }
}
