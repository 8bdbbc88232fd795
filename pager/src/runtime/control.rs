//! Requests from other threads: statistics, bounds, jobs and the pool's end.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use hybridswap_core::Nanos;
use hybridswap_core::host::Host;
use hybridswap_core::ids::ProcessId;
use hybridswap_protocol::text::{printable, size};
use hybridswap_protocol::{JobKey, Request, Response};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::roster::Job;
use super::{MIN_BUDGET_BYTES, Pager, Peer};

const ROOT: u32 = 0;
const MAX_OPEN_JOBS_OF_A_USER: usize = 4096;

type Letter = (Peer, Request, Sender<Response>);

/// A rating is spent over years, so a limit that comes from one lets an hour's writes go at once.
pub fn endurance_burst(bytes_per_second: u64) -> u64 {
    bytes_per_second.saturating_mul(3600)
}

/// Reaches a running pager from another thread.
#[derive(Clone)]
pub struct Handle {
    letters: Sender<Letter>,
    bell: Arc<EventFd>,
    /// Nothing is sent on this, and it is disconnected when the pager ends.
    alive: Receiver<()>,
}

impl Handle {
    /// `None` once the pool has ended.
    pub fn call(&self, peer: Peer, request: Request) -> Option<Response> {
        let (sender, answer) = crossbeam_channel::bounded(1);
        self.letters.send((peer, request, sender)).ok()?;
        self.bell.write(1).ok()?;
        crossbeam_channel::select! {
            recv(answer) -> response => response.ok(),
            recv(self.alive) -> _ => answer.try_recv().ok(),
        }
    }
}

pub struct Inbox {
    letters: Receiver<Letter>,
    bell: Arc<EventFd>,
    _alive: Sender<()>,
}

impl Inbox {
    pub fn new() -> nix::Result<(Self, Handle)> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        let bell = Arc::new(EventFd::from_flags(flags)?);
        let (sender, letters) = crossbeam_channel::unbounded();
        let (_alive, alive) = crossbeam_channel::bounded(0);
        let handle = Handle {
            letters: sender,
            bell: Arc::clone(&bell),
            alive,
        };
        Ok((
            Self {
                letters,
                bell,
                _alive,
            },
            handle,
        ))
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

impl Pager {
    pub(super) fn answer_requests(&mut self) {
        let _ = self.inbox.bell.read();
        // The asker may know of an exit that the pager has not seen yet.
        self.sweep_departures();
        for _ in 0..self.inbox.letters.len() {
            if let Ok((peer, request, asker)) = self.inbox.letters.try_recv() {
                let response = self.answer(peer.uid, request);
                let _ =
                    asker.send(response.unwrap_or_else(|message| Response::Refused { message }));
            }
        }
    }

    pub(super) fn is_owner(&self, uid: u32) -> bool {
        uid == self.owner || uid == ROOT
    }

    fn answer(&mut self, uid: u32, request: Request) -> Result<Response, String> {
        let now = self.host.now();
        let user = Some(uid).filter(|&uid| !self.is_owner(uid));
        match request {
            Request::Status => return Ok(Response::Stats(self.status(user).into())),
            Request::OpenJob { bound } => return self.open_job(now, uid, bound),
            Request::CloseJob { job } => return self.close_job(user, job),
            Request::Progress { job: Some(job) } => {
                self.own_job(user, job)?;
                return Ok(Response::Progress(self.progress(Some(job))));
            }
            Request::StopJob { job, reason } => {
                self.own_job(user, job)?;
                self.stop_job(job, &printable(&reason));
            }
            Request::SetBound { pid, bound } => self.set_bound(now, user, pid, bound)?,
            _ if user.is_some() => {
                return Err("permission denied: only the pool's owner may do that".to_owned());
            }
            Request::Progress { job: None } => return Ok(Response::Progress(self.progress(None))),
            Request::Resize { budget_bytes } => self.resize(budget_bytes)?,
            Request::LimitSsdWrites {
                bytes_per_second,
                rating_bytes,
            } => {
                let rate = bytes_per_second.map(u64::from);
                self.core.set_ssd_write_limit(now, rate);
                (self.core).set_ssd_write_burst(rating_bytes.and(rate).map(endurance_burst));
                self.ssd_rating_bytes = rating_bytes.or(self.ssd_rating_bytes);
            }
            Request::Drain { linger } => self.ending.drain(linger),
            Request::Abort { reason } => self.abort(now, &reason),
        }
        Ok(Response::Done)
    }

    fn open_job(&mut self, now: Nanos, uid: u32, bound: Option<f64>) -> Result<Response, String> {
        let jobs = self.roster.jobs.values();
        if self.ending.is_draining() {
            Err(format!(
                "pool {} is ending, and takes no new programs",
                self.name
            ))
        } else if jobs.filter(|job| job.is_open && job.owner == uid).count()
            >= MAX_OPEN_JOBS_OF_A_USER
        {
            Err(format!(
                "you have {MAX_OPEN_JOBS_OF_A_USER} commands in this pool already"
            ))
        } else {
            let job = self.roster.add_job(now, uid, bound, true);
            Ok(Response::Job { job })
        }
    }

    fn own_job(&mut self, user: Option<u32>, key: JobKey) -> Result<&mut Job, &'static str> {
        let job = self.roster.jobs.get_mut(&key);
        let job = job.filter(|job| user.is_none_or(|user| user == job.owner));
        job.ok_or("the pool does not know that job")
    }

    fn close_job(&mut self, user: Option<u32>, key: JobKey) -> Result<Response, String> {
        self.own_job(user, key)?.is_open = false;
        Ok(Response::Stats(self.job_stats(key).into()))
    }

    fn set_bound(
        &mut self,
        now: Nanos,
        user: Option<u32>,
        pid: Option<u32>,
        bound: Option<f64>,
    ) -> Result<(), String> {
        let pids = match pid {
            Some(pid) => self.roster.bound_tree(user, pid, bound),
            None => self.roster.bound_all(user, bound),
        };
        if let Some(pid) = pid.filter(|_| pids.is_empty()) {
            return Err(format!(
                "process {pid} is not one of your programs in pool {}\n  qosctl status lists them",
                self.name
            ));
        }
        let spaces = &self.host.spaces;
        for id in spaces.ids_where(|space| {
            space
                .agent
                .as_ref()
                .is_some_and(|agent| pids.contains(&agent.pid))
        }) {
            self.apply_bound(now, id);
        }
        Ok(())
    }

    /// Gives a space the bound of its program.
    pub(super) fn apply_bound(&mut self, now: Nanos, id: ProcessId) {
        let space = &mut self.host.spaces[id];
        let program = space
            .agent
            .as_ref()
            .and_then(|agent| self.roster.programs.get(&agent.pid));
        if let Some(program) = program {
            space.bound = program.bound;
            self.core.set_bound(now, id, program.bound);
        }
    }

    fn resize(&mut self, bytes: u64) -> Result<(), String> {
        if bytes < MIN_BUDGET_BYTES {
            let (asked, least) = (size(bytes), MIN_BUDGET_BYTES >> 20);
            return Err(format!(
                "a budget of {asked} is too small to work\n  give {least}M or more"
            ));
        }
        self.elastic.set_ceiling(bytes);
        self.apply_budget();
        self.watch.wake();
        Ok(())
    }
}
