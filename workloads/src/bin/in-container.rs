//! Runs a command with only the system calls and the capabilities that Docker or Podman gives a
//! container by default. It makes no namespace.
//!
//! Both list the calls that they allow. These are the rest, as far as today's x86-64 kernels have
//! them. Their limits on `personality` and on the families of sockets are left out.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use clap::{Parser, ValueEnum};
use hybridswap_workloads::arch;
use hybridswap_workloads::seccomp::Filter;
use hybridswap_workloads::syscall::must;
use libc::*;
use linux_raw_sys::general as kernel;

#[rustfmt::skip]
const REFUSED_BY_BOTH: &[c_long] = &[
    // The machine's own affairs.
    SYS_acct, SYS_clock_settime, SYS_settimeofday, SYS_sethostname, SYS_setdomainname,
    SYS_init_module, SYS_finit_module, SYS_delete_module, SYS_kexec_load, SYS_kexec_file_load,
    SYS_swapon, SYS_swapoff, SYS_vhangup, SYS_quotactl,
    // Looking into the kernel or into other processes.
    SYS_bpf, SYS_perf_event_open, SYS_fanotify_init, SYS_open_by_handle_at, SYS_kcmp,
    // Memory.
    SYS_userfaultfd, SYS_process_madvise, SYS_migrate_pages, SYS_move_pages,
];

/// Docker refuses these, and Podman says that there is no such call.
#[rustfmt::skip]
const LISTED_BY_NEITHER: &[c_long] = &[
    SYS_io_uring_setup, SYS_io_uring_enter, SYS_io_uring_register,
    SYS_add_key, SYS_request_key, SYS_quotactl_fd,
];

#[rustfmt::skip]
const REFUSED_BY_DOCKER: &[c_long] = &[
    // Namespaces and mounts.
    SYS_unshare, SYS_setns, SYS_mount, SYS_umount2, SYS_pivot_root, SYS_mount_setattr,
    SYS_open_tree, SYS_move_mount, SYS_fsopen, SYS_fsconfig, SYS_fsmount, SYS_fspick,
    // Memory.
    SYS_mbind, SYS_get_mempolicy, SYS_set_mempolicy, SYS_set_mempolicy_home_node,
    SYS_pidfd_getfd, SYS_keyctl, SYS_reboot, SYS_syslog,
    kernel::__NR_lsm_get_self_attr as c_long,
    kernel::__NR_lsm_set_self_attr as c_long,
    kernel::__NR_lsm_list_modules as c_long,
];

const REFUSED_BY_PODMAN: &[c_long] = &[SYS_vmsplice, kernel::__NR_io_pgetevents as c_long];

const NEW_NAMESPACES: c_int = CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET;

#[rustfmt::skip]
const GRANTED_BY_BOTH: &[u32] = &[
    kernel::CAP_CHOWN, kernel::CAP_DAC_OVERRIDE, kernel::CAP_FOWNER, kernel::CAP_FSETID,
    kernel::CAP_SETUID, kernel::CAP_SETGID, kernel::CAP_SETPCAP, kernel::CAP_SETFCAP,
    kernel::CAP_KILL, kernel::CAP_NET_BIND_SERVICE, kernel::CAP_SYS_CHROOT,
];

const GRANTED_BY_DOCKER: &[u32] = &[
    kernel::CAP_AUDIT_WRITE,
    kernel::CAP_MKNOD,
    kernel::CAP_NET_RAW,
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Runtime {
    Docker,
    Podman,
}

#[derive(Parser)]
struct Options {
    /// Refuse the call with this number too
    #[arg(long)]
    refuse: Vec<c_long>,
    /// Kill whoever makes the call with this number
    #[arg(long)]
    kill_for: Vec<c_long>,
    runtime: Runtime,
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Runtime {
    fn add_rules(self, filter: Filter) -> Filter {
        let filter = filter
            .refuse(REFUSED_BY_BOTH, EPERM)
            .refuse(arch::OLD_CALLS, EPERM);
        match self {
            Self::Docker => filter
                .refuse(LISTED_BY_NEITHER, EPERM)
                .refuse(REFUSED_BY_DOCKER, EPERM)
                .refuse_flags(SYS_clone, NEW_NAMESPACES, EPERM)
                .refuse(&[SYS_clone3], ENOSYS)
                .refuse_newer_than(kernel::__NR_removexattrat.into(), ENOSYS),
            Self::Podman => filter
                .refuse(LISTED_BY_NEITHER, ENOSYS)
                .refuse(REFUSED_BY_PODMAN, EPERM)
                .refuse_newer_than(SYS_process_mrelease, ENOSYS),
        }
    }

    fn grants(self, capability: u32) -> bool {
        GRANTED_BY_BOTH.contains(&capability)
            || (self == Self::Docker && GRANTED_BY_DOCKER.contains(&capability))
    }

    /// What root executes gets the capabilities of its bounding set.
    fn bound_capabilities(self) {
        for capability in (0..u64::BITS).filter(|&capability| !self.grants(capability)) {
            let capability = c_ulong::from(capability);
            // SAFETY: neither call takes a pointer.
            unsafe {
                if geteuid() == 0 && prctl(PR_CAPBSET_READ, capability) == 1 {
                    must(prctl(PR_CAPBSET_DROP, capability));
                }
            }
        }
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    options.runtime.bound_capabilities();
    let filter = Filter::default().refuse(&options.refuse, EPERM);
    let filter = options.kill_for.into_iter().fold(filter, Filter::kill_for);
    options.runtime.add_rules(filter).install();
    let error = Command::new(&options.command[0])
        .args(&options.command[1..])
        .exec();
    eprintln!("in-container: {error}");
    ExitCode::from(127)
}
