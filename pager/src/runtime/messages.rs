//! Faults and events, from the kernel to the core.

use hybridswap_core::host::Host;
use hybridswap_core::ids::ProcessId;
use hybridswap_core::{Nanos, PAGE_SIZE};
use hybridswap_linux::uffd::{BATCH, Message};

use super::Pager;
use super::layout::{page_at, pages_of};
use super::space::Space;
use super::take::Take;
use super::token::Token;

impl Pager {
    pub(super) fn read_messages(&mut self, id: ProcessId) {
        let Some(space) = self.host.spaces.get_mut(id) else {
            return;
        };
        space.has_unread =
            !space.is_doomed && space.take.as_ref().is_some_and(Take::forbids_reading);
        let Some(uffd) = space.uffd.as_ref().filter(|_| !space.has_unread) else {
            return;
        };
        let mut messages = Vec::new();
        let result = uffd.read(|message| messages.push(message));
        // A fork that the kernel cannot report ends the batch without an error, and never arrives
        // again. After a fault, `read_hidden_events` finds it.
        let ends_in_fault = |last: &Message| matches!(last, Message::Missing { .. });
        if messages.len() == BATCH || !messages.last().is_none_or(ends_in_fault) {
            let _ = self
                .poller
                .repeat_arrival(uffd, Token::Userfaultfd(id).into());
        }
        self.apply_messages(id, messages);
        if let Err(error) = result {
            let cause = format!("the pager cannot follow its fork: {error}\n  raise ulimit -Hn");
            self.stop_space(id, &cause);
        }
    }

    /// Reads again where mappings keep failing, as they do while an event is unread.
    pub(super) fn read_hidden_events(&mut self) {
        if self.core.waiting_faults() > 0 {
            for id in self.host.spaces.ids_where(Space::keeps_refusing) {
                self.read_messages(id);
            }
        }
    }

    /// The core must not act before it has had all the messages that were read: reading an event
    /// lets the program go on.
    pub(super) fn apply_messages(&mut self, id: ProcessId, messages: Vec<Message>) {
        let now = self.host.now();
        for message in messages {
            let space = &mut self.host.spaces[id];
            let message = match &mut space.take {
                _ if space.is_doomed => {
                    self.refuse(now, id, message);
                    continue;
                }
                Some(take) => take.postpone(message),
                None => Some(message),
            };
            if let Some(message) = message {
                self.apply(now, id, message);
            }
        }
    }

    fn apply(&mut self, now: Nanos, id: ProcessId, message: Message) {
        self.settle(id);
        if !matches!(message, Message::Missing { .. }) {
            self.cancel_waiting_take(id);
        }
        let space = &mut self.host.spaces[id];
        match message {
            Message::Missing { address, thread } => self.fault(now, id, address, thread),
            Message::Protected(address) if self.core.write_fault(now, id, page_at(address)) => {}
            // A take copied the page. If it also dropped it, the thread now finds it missing.
            Message::Protected(address) => {
                space.uffd.iter().for_each(|uffd| uffd.unprotect(address))
            }
            Message::Fork(child) => self.follow_fork(now, id, child),
            Message::Remap { from, to } => {
                self.settle_over(id, &(to..to + from.len()));
                self.host.spaces[id].layout.remap(&from, to);
                self.core.remap(id, pages_of(&from), page_at(to));
            }
            Message::Remove(range) => {
                space.quarantine.add(now, &range);
                self.core.discard(id, pages_of(&range));
            }
            Message::Unmap(range) => self.note_unmap(id, range),
        }
    }

    fn fault(&mut self, now: Nanos, id: ProcessId, address: usize, thread: u32) {
        let space = &mut self.host.spaces[id];
        if !space
            .before_shim(&(address..address + PAGE_SIZE))
            .is_empty()
        {
            space.note_fault(address);
            // An alarm rings only at a tick on which its program runs, and this one may mostly wait.
            if self.watch.is_dozing() {
                self.watch.wake();
            }
            self.pairing.note_fault(id, thread);
            let since = now.saturating_sub(space.lag.of_fault(self.worked));
            return self.core.fault(since, id, page_at(address));
        }
        match &space.agent {
            Some(agent) if agent.area.bells().contains(&address) => self.hear_bell(id, address),
            Some(agent) if agent.area.all().contains(&address) => {
                // Only `mlockall` by a raw system call comes here. Pages in the staging area would
                // pass for moved ones, so no more can be taken.
                space.layout.pinned.set(&(0..usize::MAX), true);
                space
                    .uffd
                    .iter()
                    .for_each(|uffd| uffd.map_zero_page(address));
            }
            _ => space.show_ticket(),
        }
    }

    /// For a space that cannot be given its bytes.
    pub(super) fn refuse(&mut self, now: Nanos, id: ProcessId, message: Message) {
        match (message, &self.host.spaces[id].uffd) {
            (Message::Missing { address, .. }, Some(uffd)) => uffd.poison(address),
            (Message::Protected(address), Some(uffd)) => uffd.unprotect(address),
            (Message::Fork(child), _) => self.doom_child(now, id, child),
            _ => {}
        }
    }
}
