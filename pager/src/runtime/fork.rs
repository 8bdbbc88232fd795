//! Gives a forked child its parent's pages.
//!
//! With fork events the kernel hands over the child's userfaultfd, and the child is served from its
//! first instruction. Without them the parent's hook asks for a snapshot, and no page is taken
//! until the fork is over. Pages may still be mapped meanwhile, so the child can have pages that
//! its snapshot counts as out. That is harmless, because a present page always wins.
//!
//! Before the fork the parent's pages are write-protected, so that the core can count each once
//! until one side writes to it. With fork events the child inherits that protection. Without them
//! it is given it when it joins.
//!
//! Either way the child gets a ticket, which it shows when its agent joins.

use hybridswap_core::host::Host;
use hybridswap_core::ids::{PageRange, ProcessId};
use hybridswap_core::{Nanos, PAGE_SIZE};
use hybridswap_linux::process::PidFd;
use hybridswap_linux::uffd::Uffd;
use hybridswap_shim::abi::{FORK_REFUSED, UNKNOWN_CHILD};
use nix::errno::Errno;

use super::layout::{Ranges, address_of, pages_of};
use super::space::Space;
use super::take::Take;
use super::token::Token;
use super::{MILLISECOND, Pager, SECOND, secret};

/// A fork goes ahead without room when the parent has given up no page for this long.
const ROOM_PATIENCE: Nanos = 500 * MILLISECOND;
/// How long a snapshot is kept for a child that cannot be watched.
const SNAPSHOT_PATIENCE: Nanos = 60 * SECOND;

/// Bounds the search for the parts of a range that can be protected.
const MOST_REFUSALS: usize = 1024;

/// A forked child that has not joined.
pub struct Heir {
    pub ticket: u64,
    /// Until its fork has ended.
    parent: Option<ProcessId>,
    process: Option<PidFd>,
    expires: Nanos,
}

impl Heir {
    /// For a snapshot: whether nobody will come for it.
    pub fn has_gone(&self, now: Nanos) -> bool {
        self.process
            .as_ref()
            .map_or(now >= self.expires, PidFd::has_ended)
    }
}

/// The hooks that wait for leave to fork.
#[derive(Default)]
pub struct Forks(Vec<Waiting>);

struct Waiting {
    parent: ProcessId,
    bell: usize,
    fewest_pages: usize,
    give_up: Nanos,
}

impl Forks {
    pub fn cancel(&mut self, parent: ProcessId) {
        self.0.retain(|waiting| waiting.parent != parent);
    }
}

impl Space {
    /// Says whether it could. Memory that the program has given to a userfaultfd of its own is
    /// left alone.
    pub fn set_protected(&self, pages: PageRange, is_protected: bool) -> bool {
        let is_changing = self.take.as_ref().is_some_and(Take::holds_events);
        let Some(uffd) = self.uffd.as_ref().filter(|_| !is_changing) else {
            return false;
        };
        let (range, layout) = (address_of(pages.start)..address_of(pages.end), &self.layout);
        let mut parts: Vec<_> = layout.paged.within(&range).collect();
        parts.extend(layout.faulted.within(&range));
        if is_protected {
            if layout.pinned.contains(0) {
                // All of its memory is pinned.
                return false;
            }
            // The kernel writes to these without waiting for a pager.
            parts = parts
                .iter()
                .flat_map(|own| layout.pinned.gaps(own))
                .collect();
        }
        let mut refusals = 0;
        while let Some(part) = parts.pop() {
            match uffd.set_protected(&part, is_protected) {
                Ok(()) => {}
                // Some of it is not registered any more, or an older kernel met a second mapping.
                Err(Errno::ENOENT) if refusals < MOST_REFUSALS => {
                    refusals += 1;
                    let middle = part.start + part.len() / PAGE_SIZE / 2 * PAGE_SIZE;
                    if middle > part.start {
                        parts.extend([part.start..middle, middle..part.end]);
                    }
                }
                Err(_) => return false,
            }
        }
        true
    }

    /// Fills the identity page, which the fork has wiped.
    pub fn show_ticket(&self) {
        let Some(uffd) = &self.uffd else { return };
        let ticket = self.heir.as_ref().map_or(0, |heir| heir.ticket);
        let mut page = [0; PAGE_SIZE / size_of::<u64>()];
        page[0] = ticket;
        let target = self.identity..self.identity + PAGE_SIZE;
        if uffd
            .copy(target, page.as_ptr().expose_provenance(), true)
            .is_err()
        {
            self.wake(self.identity);
        }
    }
}

impl Pager {
    pub(super) fn begin_fork(&mut self, parent: ProcessId, bell: usize) {
        self.forks.cancel(parent);
        self.find_pages_to_share(parent);
        self.core.expect_fork(parent, true);
        self.forks.0.push(Waiting {
            parent,
            bell,
            fewest_pages: usize::MAX,
            give_up: 0,
        });
    }

    /// Pages that the core finds only after the fork count for both. So if that would be too many,
    /// paging begins now.
    fn find_pages_to_share(&mut self, parent: ProcessId) {
        if !self.watch.is_engaged()
            && let Some(agent) = self.host.spaces.agent(parent)
        {
            agent.gauge.refresh();
            let bytes = agent.gauge.status.anonymous_bytes;
            self.expect_growth(bytes);
        }
        let agent = self.host.spaces.agent(parent);
        if self.watch.is_engaged() && agent.is_some_and(|own| own.gauge.schedule.is_demanded()) {
            self.scan_with(self.host.now(), parent, true);
        }
    }

    /// Lets those forks go ahead for which there is room. Returns when to look again.
    pub(super) fn admit_forks(&mut self, now: Nanos) -> Option<Nanos> {
        let mut due = None;
        for mut waiting in std::mem::take(&mut self.forks.0) {
            let parent = waiting.parent;
            self.core.prepare_fork(&mut self.host, parent);
            let pages = self.core.mapped_pages(parent);
            if pages < waiting.fewest_pages {
                (waiting.fewest_pages, waiting.give_up) = (pages, now + ROOM_PATIENCE);
            }
            let is_time = self.core.has_room_for_fork(parent) || now >= waiting.give_up;
            if is_time && let Some(answer) = self.allow_fork(now, parent) {
                self.host.spaces[parent].answer(waiting.bell, answer);
            } else {
                self.forks.0.push(waiting);
            }
            due = Some(now + MILLISECOND);
        }
        due
    }

    /// `None` while a take is in the way.
    fn allow_fork(&mut self, now: Nanos, parent: ProcessId) -> Option<u64> {
        if self.fork_events {
            return Some(0);
        }
        self.core.hold_takes(parent, true);
        self.cancel_waiting_take(parent);
        let space = &mut self.host.spaces[parent];
        let agent = space.agent.as_ref().filter(|_| space.take.is_none())?;
        if !agent
            .shared
            .table
            .fill(space.layout.for_child().paged.iter())
        {
            self.end_fork(parent, 0);
            return Some(FORK_REFUSED);
        }
        // The hook guards all that is in the table when the fork is over.
        space.layout.unguarded = Ranges::default();
        let child = self.add_child(now, parent);
        self.host.spaces[child]
            .heir
            .as_ref()
            .map(|heir| heir.ticket)
    }

    /// Whether a snapshot of it waits for the fork to end.
    pub(super) fn is_forking(&self, parent: ProcessId) -> bool {
        let mut heirs = self
            .host
            .spaces
            .iter()
            .filter_map(|(_, it)| it.heir.as_ref());
        heirs.any(|heir| heir.parent == Some(parent))
    }

    /// `pid` is 0 if the fork failed.
    pub(super) fn end_fork(&mut self, parent: ProcessId, pid: u32) {
        self.core.expect_fork(parent, false);
        self.core.hold_takes(parent, false);
        let agent = self.host.spaces.agent(parent);
        let can_watch = agent.is_some_and(|agent| agent.shares_pids) && pid != UNKNOWN_CHILD;
        let heirs = self
            .host
            .spaces
            .values_mut()
            .filter_map(|space| space.heir.as_mut());
        for heir in heirs.filter(|heir| heir.parent == Some(parent)) {
            heir.parent = None;
            match (pid, can_watch.then(|| PidFd::open(pid))) {
                (0, _) | (_, Some(Err(Errno::ESRCH))) => heir.expires = 0,
                (_, process) => heir.process = process.and_then(Result::ok),
            }
        }
    }

    pub(super) fn follow_fork(&mut self, now: Nanos, parent: ProcessId, uffd: Uffd) {
        let child = self.add_child(now, parent);
        self.serve_child(child, uffd);
    }

    /// The child of a space that cannot be given its bytes is no better off.
    pub(super) fn doom_child(&mut self, now: Nanos, parent: ProcessId, uffd: Uffd) {
        let original = &self.host.spaces[parent];
        let mut space = Space::new(original.identity, original.job);
        space.is_doomed = true;
        let child = self.core.attach(now);
        self.host.spaces.insert(child, space);
        self.ending.expect_departure(now);
        self.serve_child(child, uffd);
    }

    fn serve_child(&mut self, child: ProcessId, uffd: Uffd) {
        let watched = self
            .poller
            .watch_arrivals(&uffd, Token::Userfaultfd(child).into());
        let space = &mut self.host.spaces[child];
        space.uffd = Some(uffd);
        if !space.is_doomed {
            space.show_ticket();
        }
        if let Err(error) = watched {
            let job = space.job;
            self.stop_job(job, &format!("the pager cannot follow a fork: {error}"));
        }
    }

    fn add_child(&mut self, now: Nanos, parent: ProcessId) -> ProcessId {
        let child = self.core.fork(now, parent);
        self.core.hold_takes(child, true);
        let original = &self.host.spaces[parent];
        for range in original.layout.not_inherited() {
            self.core.discard(child, pages_of(&range));
        }
        let mut space = Space::new(original.identity, original.job);
        space.layout = original.layout.for_child();
        space.bound = original.bound;
        space.heir = Some(Heir {
            ticket: secret(),
            parent: Some(parent).filter(|_| !self.fork_events),
            process: None,
            expires: self.host.now() + SNAPSHOT_PATIENCE,
        });
        self.host.spaces.insert(child, space);
        self.ending.expect_departure(now);
        child
    }
}
