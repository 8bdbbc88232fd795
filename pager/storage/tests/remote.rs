//! A tier on an NBD server that is slow, and at times silent.

mod common;

use std::io::ErrorKind;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use common::{MIB, Rig, request, ssd_at};
use hybridswap_core::device::Direction::{Read, Write};
use hybridswap_storage::Options;
use hybridswap_tests::{Need, RemoteDevice, lacks, wait_until};

fn with_each_backend(outage_limit: Duration, test: impl Fn(&RemoteDevice, Rig)) {
    if lacks(Need::Fuse) {
        return;
    }
    for (threads, encrypt) in [(false, false), (true, true)] {
        let remote = RemoteDevice::new(64 * MIB, Duration::from_millis(1)).unwrap();
        let options = Options {
            threads,
            encrypt,
            outage_limit,
            ..ssd_at(&remote.path())
        };
        test(&remote, Rig::new(&options));
    }
}

#[test]
fn an_outage_stalls_requests_and_loses_none() {
    with_each_backend(Duration::from_secs(60), |remote, mut rig| {
        assert!(rig.engine.storage().specs()[0].speed.latency > 1_000_000);
        rig.write(0, 2000).unwrap();
        remote.pause();
        rig.engine.submit(request(Write, 2000, 0..2000));
        rig.engine.submit(request(Read, 7, [5000]));
        assert!(rig.collect(1, Duration::from_millis(500)).is_empty());
        remote.resume();
        assert!(rig.wait(2).iter().all(|done| done.result.is_ok()));
        assert!(rig.holds(5000, 7));
        rig.run(request(Read, 2000, 3000..5000)).unwrap();
        assert!((0..2000).all(|page| rig.holds(3000 + page, page.into())));
    });
}

#[test]
fn a_silent_file_system_never_holds_up_the_caller() {
    with_each_backend(Duration::from_secs(60), |remote, mut rig| {
        rig.write(0, 100).unwrap();
        remote.pause_file_system();
        let (returned, has_returned) = mpsc::channel();
        thread::scope(|scope| {
            let watchdog = scope.spawn(move || {
                let outcome = has_returned.recv_timeout(Duration::from_secs(10));
                remote.resume();
                outcome
            });
            rig.engine.submit(request(Read, 7, [5000]));
            rig.engine.submit(request(Write, 200, 0..100));
            rig.collect(2, Duration::from_millis(200));
            returned.send(()).ok();
            assert_eq!(watchdog.join().unwrap(), Ok(()));
        });
        assert!(rig.wait(2).iter().all(|done| done.result.is_ok()));
        assert!(rig.holds(5000, 7));
    });
}

#[test]
fn past_the_limit_requests_fail_and_a_late_answer_harms_no_frame() {
    with_each_backend(Duration::from_secs(1), |remote, mut rig| {
        rig.write(0, 100).unwrap();
        remote.pause();
        assert_eq!(rig.verify(0, 100).unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!(rig.write(200, 1).unwrap_err().kind(), ErrorKind::TimedOut);
        rig.fill(50, 999);
        remote.resume();
        assert!(wait_until(common::TIME_LIMIT, || rig.verify(0, 10).is_ok()));
        assert!(rig.holds(50, 999));
    });
}

#[test]
fn errors_are_retried_until_the_limit() {
    with_each_backend(Duration::from_secs(2), |remote, mut rig| {
        rig.write(0, 100).unwrap();
        remote.set_failing(true).unwrap();
        rig.engine.submit(request(Write, 100, 0..100));
        rig.engine.submit(request(Read, 7, [5000]));
        assert!(rig.collect(1, Duration::from_millis(250)).is_empty());
        remote.set_failing(false).unwrap();
        assert!(rig.wait(2).iter().all(|done| done.result.is_ok()));
        assert!(rig.holds(5000, 7));
        rig.run(request(Read, 150, [5000])).unwrap();
        assert!(rig.holds(5000, 50));

        remote.set_failing(true).unwrap();
        assert!(rig.verify(0, 100).is_err());
    });
}
