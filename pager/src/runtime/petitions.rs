//! What is asked at the door beside joining: to be traced, or something about another process.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};

use hybridswap_core::ids::{PageNumber, ProcessId};
use hybridswap_linux::channel::Channel;
use hybridswap_protocol::JobKey;
use hybridswap_shim::petition::{Petition, Wish};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::Pager;
use super::attach::Caller;
use super::layout::address_of;
use super::token::Token;
use crate::tracer::{Proof, answer};

impl Pager {
    pub(super) fn hear_petition(
        &mut self,
        number: u32,
        caller: Caller,
        petition: Petition,
        enclosed: Option<OwnedFd>,
    ) {
        self.poller.forget(&caller.channel);
        if petition.wish == Wish::Relay {
            return self.relay(number, &caller, enclosed).unwrap_or_default();
        }
        let result = caller
            .channel
            .try_clone()
            .map_err(|error| error.to_string());
        let result = result.and_then(|channel| self.grant(&caller, channel, petition, enclosed));
        if result.is_err() {
            answer(&caller.channel, result, &[]);
        }
    }

    /// Nobody but the pager's own tracers may pass on another user's socket.
    fn relay(&mut self, number: u32, caller: &Caller, enclosed: Option<OwnedFd>) -> Option<()> {
        let relayed = Caller::at(Channel::accept(enclosed?).ok()?).ok()?;
        (relayed.uid == caller.uid || caller.pid == std::process::id()).then_some(())?;
        let token = Token::Caller(number).into();
        self.poller.watch(&relayed.channel, token).ok()?;
        self.door.keep(number, relayed);
        Some(())
    }

    /// Unless it fails, the answer is on its way.
    fn grant(
        &mut self,
        caller: &Caller,
        channel: Channel,
        Petition { wish, key, id }: Petition,
        enclosed: Option<OwnedFd>,
    ) -> Result<(), String> {
        let job = JobKey(key);
        let proof = || Proof::accept(id, caller.uid, enclosed);
        if matches!(wish, Wish::Trace | Wish::Attach) {
            let rights = self.check_rights(caller, self.roster.jobs.contains_key(&job));
            rights.map_err(|refusal| refusal.to_string())?;
        }
        let started = match wish {
            Wish::Trace => self.tracers.trace(channel, caller.pid, id, job),
            Wish::Attach => self.tracers.attach(channel, proof()?, job),
            Wish::Detach => return self.begin_release(self.space_of(caller, id)?, channel),
            Wish::Freeze => {
                self.space_of(caller, id)?;
                self.tracers.freeze(channel, proof()?)
            }
            Wish::ListPages => {
                let list = self.list_pages(self.space_of(caller, id)?);
                list.map(|list| answer(&channel, Ok(()), &[list.as_fd()]))
            }
            Wish::Relay => Ok(()),
        };
        started.map_err(|error| format!("the pager cannot see to it: {error}"))
    }

    /// That of one of the caller's programs.
    fn space_of(&self, caller: &Caller, pid: u32) -> Result<ProcessId, String> {
        let user = Some(caller.uid).filter(|&uid| !self.is_owner(uid));
        let program = self.roster.programs.get(&pid);
        let is_visible = program.is_some_and(|program| self.roster.is_visible(program, user));
        let mut spaces = self.host.spaces.ids_where(|space| {
            let agent = space.agent.as_ref();
            agent.is_some_and(|agent| agent.pid == pid && agent.ward.is_some())
        });
        let space = spaces.pop().filter(|_| is_visible);
        space.ok_or_else(|| format!("it is not one of your paged programs in pool {}", self.name))
    }

    /// The start and the end of each run of pages that the pool knows of.
    fn list_pages(&self, id: ProcessId) -> io::Result<File> {
        let mut runs: Vec<[usize; 2]> = Vec::new();
        for page in self.core.known_pages(id) {
            let (start, end) = (address_of(page), address_of(PageNumber(page.0 + 1)));
            match runs.last_mut() {
                Some([_, last]) if *last == start => *last = end,
                _ => runs.push([start, end]),
            }
        }
        let mut file = File::from(memfd_create(c"hybridswap-pages", MFdFlags::MFD_CLOEXEC)?);
        file.write_all(bytemuck::cast_slice(&runs))?;
        Ok(file)
    }
}
