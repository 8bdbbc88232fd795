//! Answers the calls of a program's hooks. Nothing in a call can be trusted.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use hybridswap_core::ids::ProcessId;
use hybridswap_core::{Hint, PAGE_SIZE};
use hybridswap_linux::arch::ADDRESS_LIMIT;
use hybridswap_shim::abi::Call;

use super::Pager;
use super::layout::pages_of;
use super::space::Space;

impl Space {
    /// Ends the open call, whose hook sleeps on the page at `bell`.
    pub fn answer(&self, bell: usize, answer: u64) {
        if let (Some(agent), Some(uffd)) = (&self.agent, &self.uffd) {
            let mailbox = &agent.shared.mailbox;
            mailbox.answer.store(answer, Relaxed);
            mailbox.answered.store(mailbox.asked.load(Relaxed), Release);
            uffd.map_zero_page(bell);
            // `bell` may be from a fault that was reported twice, and not the hook's own.
            uffd.wake(agent.area.bells());
        }
    }
}

impl Pager {
    pub(super) fn hear_bell(&mut self, id: ProcessId, bell: usize) {
        self.cancel_waiting_take(id);
        let space = &self.host.spaces[id];
        let (Some(agent), Some(uffd)) = (&space.agent, &space.uffd) else {
            return;
        };
        let mailbox = &agent.shared.mailbox;
        if mailbox.asked.load(Acquire) == mailbox.answered.load(Relaxed) {
            return uffd.map_zero_page(bell);
        }
        let range = mailbox.range.get();
        let is_valid = (range.start | range.end) % PAGE_SIZE == 0
            && range.start < range.end
            && range.end <= ADDRESS_LIMIT;
        let answer = match Call::from_byte(mailbox.call.load(Relaxed)) {
            Some(Call::ForkBegin) => return self.begin_fork(id, bell),
            Some(Call::ForkEnd) => {
                self.end_fork(id, range.start.try_into().unwrap_or(0));
                false
            }
            Some(Call::ChooseProcessors) => {
                self.forbid_pairing(id);
                false
            }
            Some(Call::Executing) => {
                self.watch.wake();
                false
            }
            Some(Call::Leave) => {
                self.dismiss_agent(id);
                false
            }
            Some(Call::Identify) => return space.answer(bell, agent.pid.into()),
            Some(Call::AttemptFailed) => {
                if self.settle_failure(id).is_err() {
                    // The hook rings again.
                    return self.host.spaces[id].wake(bell);
                }
                false
            }
            Some(call) if is_valid => self.note_range(id, call, &range),
            _ => false,
        };
        self.host.spaces[id].answer(bell, answer.into());
    }

    /// Returns whether the range is paged, to the calls that ask.
    fn note_range(&mut self, id: ProcessId, call: Call, range: &Range<usize>) -> bool {
        let space = &mut self.host.spaces[id];
        let layout = &mut space.layout;
        match call {
            Call::Mapped => return self.page_new_mapping(id, range),
            Call::IsPaged => return !layout.own_start_of(range).is_empty(),
            Call::Replaced => self.forget_range(id, range),
            Call::Populating => self.expect_growth(range.len() as u64),
            Call::Reserved => self.note_reservation(range.len() as u64),
            Call::Grown => layout.grow(range),
            Call::Pin => layout.pinned.set(range, true),
            Call::DontFork => layout.dont_fork.set(range, true),
            Call::DoFork => {
                layout.dont_fork.set(range, false);
                // The hook has just lifted any guards there, and puts these back.
                if let Some(agent) = &space.agent {
                    agent.shared.table.fill(layout.paged.within(range));
                }
            }
            Call::WipeOnFork => layout.wipe_on_fork.set(range, true),
            Call::KeepOnFork => layout.wipe_on_fork.set(range, false),
            Call::HintNormal => self.core.hint(id, pages_of(range), Hint::Normal),
            Call::HintSequential => self.core.hint(id, pages_of(range), Hint::Sequential),
            Call::HintRandom => self.core.hint(id, pages_of(range), Hint::Random),
            Call::HintNeededSoon => self.core.hint(id, pages_of(range), Hint::NeededSoon),
            Call::HintCold => self.core.hint(id, pages_of(range), Hint::Cold),
            Call::AttemptFailed
            | Call::ForkBegin
            | Call::ForkEnd
            | Call::ChooseProcessors
            | Call::Executing
            | Call::Leave
            | Call::Identify => {}
        }
        false
    }

    fn page_new_mapping(&mut self, id: ProcessId, range: &Range<usize>) -> bool {
        self.forget_range(id, range);
        let space = &mut self.host.spaces[id];
        let uffd = space.uffd.as_ref();
        let is_paged = uffd.is_some_and(|uffd| uffd.register(range).is_ok());
        space.layout.paged.set(range, is_paged);
        is_paged
    }
}
