//! The agent carries out the pager's orders, since pages can be moved out of an address space only
//! from within.
//!
//! It is a process of its own that shares nothing else with the program. So it goes on while the
//! program is stopped, and is out of reach of its filters. It touches only the shim's memory.

use super::pagemap::Pagemap;
use super::socket::Socket;
use super::sys::{self, Errno, Fd, Result, nr};
use super::take::STAGING_LOCK;
use super::uffd::{self, Uffd};
use super::{link, pool, text};
use crate::abi::{Area, Order, Report, Shared};

/// What the agent opens while it still may.
pub struct Tools {
    pid: usize,
    /// A pidfd.
    pub program: Fd,
    /// Reads pages whatever their protection.
    pub memory: Option<Fd>,
    pub pagemap: Pagemap,
}

impl Tools {
    /// Also tries the calls without which a take would lose pages, as a filter may forbid them.
    pub fn open(pid: usize, area: Area) -> Result<Self> {
        let reaches_kernel = |result| match result {
            Err(Errno::BADF) => Ok(0),
            _ => Err(Errno::PERM),
        };
        // SAFETY: the staging area is empty, and the other calls are given no valid descriptor.
        unsafe {
            sys::discard(area.staging())?;
            reaches_kernel(syscall!(nr::WRITEV, u32::MAX))?;
            for request in uffd::REQUESTS {
                reaches_kernel(syscall!(nr::IOCTL, u32::MAX, request))?;
            }
        }
        Ok(Self {
            pid,
            // SAFETY: it takes no pointer.
            program: Fd(unsafe { syscall!(nr::PIDFD_OPEN, pid) }?),
            memory: Fd::open(c"/proc/self/mem", 0).ok(),
            pagemap: Pagemap::open(),
        })
    }
}

pub struct Agent {
    socket: Socket,
    pub uffd: Uffd,
    /// Carries pages to the pager.
    pub pipe: Fd,
    pub tools: Tools,
    pub area: Area,
    pub shared: &'static Shared,
}

impl Agent {
    pub fn new(
        socket: Socket,
        uffd: Fd,
        pipe: Fd,
        tools: Tools,
        area: Area,
        shared: &'static Shared,
    ) -> Self {
        // A fork may have copied the lock while the parent's agent held it.
        link::release(&STAGING_LOCK);
        let agent = Self {
            socket,
            uffd: Uffd(uffd),
            pipe,
            tools,
            area,
            shared,
        };
        agent.guard_listed_ranges();
        agent
    }

    pub fn serve(self) -> ! {
        while let Ok((message, _)) = self.socket.receive(&mut [0]) {
            match Order::from_byte(message[0]) {
                Some(Order::Take) => self.take(),
                Some(Order::Leave) => sys::exit_process(0),
                Some(Order::Release) => {
                    link::leave_for_good(self.shared);
                    sys::exit_process(0)
                }
                None => {}
            }
        }
        self.stop_program();
        sys::exit_process(0)
    }

    /// If the pager has gone, the next wait for an order finds out.
    pub fn report(&self, report: Report) {
        let _ = self.socket.send(&[report as u8], &[]);
    }

    /// Returns `false` if that has to wait, since a hook may be replacing one of the mappings.
    pub fn guard_listed_ranges(&self) -> bool {
        let shared = self.shared;
        if shared.must_guard.get() && shared.lock.try_acquire() {
            shared.table.ranges().for_each(link::guard);
            shared.must_guard.set(false);
            link::release(&shared.lock);
        }
        !shared.must_guard.get()
    }

    /// Holds the userfaultfd until the program has ended, so that it reads no zeros meanwhile.
    fn stop_program(&self) {
        const SIGKILL: usize = 9;
        /// The pager's guardian has more rights, and comes first if it is alive.
        const GUARDIAN_MILLISECONDS: usize = 100;
        let (program, pid, pool) = (&self.tools.program, self.tools.pid, pool::chosen());
        if program.is_ready_within(GUARDIAN_MILLISECONDS) {
            return;
        }
        // SAFETY: neither call takes a pointer.
        unsafe {
            let stream = syscall!(nr::PIDFD_GETFD, program.0, 2).map(Fd);
            let _ = syscall!(nr::PIDFD_SEND_SIGNAL, program.0, SIGKILL);
            // A full pipe may block this, so the program is killed first.
            if let Ok(stream) = stream {
                let message =
                    format_args!("the pager of pool {pool} has died, so process {pid} is stopped");
                text::say_to(stream.0, message);
            }
        }
        // A program that has changed its user, or is the first of its namespace, is immune.
        while !program.is_ready_within(GUARDIAN_MILLISECONDS) {
            self.uffd.refuse_fault();
        }
    }
}
