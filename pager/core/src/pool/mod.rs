//! A pool: one budget, one fault clock and one set of devices, shared by many processes.
//!
//! Events only change state. [`Pool::advance`] then serves the faults that wait, and keeps the
//! two pipelines moving: take, evict and write on the way out; read and map on the way in.

mod config;
mod spaces;
mod usage;

use crate::accounts::Accounts;
use crate::compressed::Sizing;
use crate::device::{Direction, Tier};
use crate::forecast::Forecaster;
use crate::hints::Hints;
use crate::host::{Failure, Host, Taken};
use crate::ids::{IoId, PageNumber, ProcessId};
use crate::load::{LoadControl, Observer};
use crate::memory::{Sharing, State, Store};
use crate::order::OrderScores;
use crate::paging::{
    self, Evicted, Evictor, Faults, Journal, Migration, Parts, Purpose, ReadAhead, Recall,
    Reclaimer, Round,
};
use crate::placement::Placer;
use crate::policy::PolicyKind;
use crate::qos::{Allowance, Bounds, Foresight};
use crate::swap::{IoQueue, Swap, WriteLimit};
use crate::{Nanos, SECOND};
pub use config::{Compression, Config};
pub use usage::Usage;

/// The pause between the trims of two extents.
const TRIM_PAUSE: Nanos = SECOND / 1000;

pub struct Pool {
    config: Config,
    parts: Parts,
    faults: Faults,
    readahead: ReadAhead,
    recall: Recall,
    reclaimer: Reclaimer,
    evictor: Evictor,
    migration: Migration,
    /// The budget is divided for a disk.
    uses_disk: bool,
    peak_resident: usize,
    peak_pinned: usize,
}

/// Builds the parts that a policy names, and all others.
fn assemble(config: &Config) -> (Parts, ReadAhead) {
    let preset = config.policy.build();
    let prefetcher = config.prefetch.unwrap_or(preset.prefetch).build();
    let placement = |policy: PolicyKind| (policy.build().placement)(config.tuning);
    let shadow = (config.always_find_sequences).then(|| placement(PolicyKind::Hybrid));
    let has_both_tiers = config.has(Tier::Ssd) && config.has(Tier::Disk);
    let sizing = Sizing::new(config.budget_pages);
    let store = Store::new(Swap::new(&config.devices));
    let parts = Parts {
        allowance: Allowance::new(
            f64::from(config.tuning.disk_allowance_thousandths()) / 1000.0,
            &store,
        ),
        store,
        budget: config.budget(&sizing, 0, false),
        sizing,
        io: IoQueue::default(),
        write_limit: WriteLimit::new(config.ssd_write_limit),
        accounts: Accounts::default(),
        bounds: Bounds::new(preset.favours_bounded),
        forecaster: Forecaster::default(),
        load: LoadControl::default(),
        hints: Hints::default(),
        order: OrderScores::default(),
        replacement: config.replacement.unwrap_or(preset.replacement).build(),
        placer: Placer::new(placement(config.policy), shadow, has_both_tiers),
        delivery: prefetcher.delivery(),
        journal: Journal::default(),
        round: Round::default(),
    };
    let readahead = ReadAhead::new(prefetcher, config.readahead_pages as usize);
    (parts, readahead)
}

impl Pool {
    /// Its time starts at zero.
    pub fn new(config: Config) -> Self {
        let (mut parts, readahead) = assemble(&config);
        (parts.write_limit).set_burst(config.ssd_write_burst.unwrap_or(0));
        Self {
            parts,
            faults: Faults::default(),
            readahead,
            recall: Recall::default(),
            reclaimer: Reclaimer::default(),
            evictor: Evictor::default(),
            migration: Migration::new(config.tuning.migration),
            uses_disk: false,
            peak_resident: 0,
            peak_pinned: 0,
            config,
        }
    }

    /// A smaller budget is reached as fast as the devices allow. It may change at every round.
    pub fn set_budget(&mut self, pages: usize) {
        self.config.budget_pages = pages;
        self.divide_budget();
    }

    fn divide_budget(&mut self) {
        let Parts {
            budget,
            sizing,
            store,
            ..
        } = &mut self.parts;
        budget.resize(
            self.config
                .budget(sizing, store.packs().waiting(), self.uses_disk),
        );
    }

    /// Lets `hybrid` know what it would otherwise forecast.
    pub fn foresee(&mut self, foresight: Box<dyn Foresight>) {
        self.parts.placer.foresight = Some(foresight);
    }

    pub fn set_ssd_write_limit(&mut self, now: Nanos, bytes_per_second: Option<u64>) {
        self.parts.write_limit.set_rate(now, bytes_per_second);
    }

    /// As [`Config::ssd_write_burst`].
    pub fn set_ssd_write_burst(&mut self, bytes: Option<u64>) {
        self.parts.write_limit.set_burst(bytes.unwrap_or(0));
    }

    /// A thread has been waiting for a page. Repeated and outdated faults do no harm.
    pub fn fault(&mut self, since: Nanos, process: ProcessId, page: PageNumber) {
        self.faults
            .add(&mut self.parts, since, process, page, false);
    }

    /// A thread has been waiting to write to a page. Returns `false` if the pool has no need of
    /// that page's protection, which the driver should then lift itself.
    pub fn write_fault(&mut self, since: Nanos, process: ProcessId, page: PageNumber) -> bool {
        let store = &self.parts.store;
        let sharing = store
            .find(process, page)
            .map(|id| store.pages().sharing(id));
        let is_protected = sharing.is_some_and(|own| own != Sharing::Private);
        if is_protected {
            self.faults.add(&mut self.parts, since, process, page, true);
        }
        is_protected
    }

    pub fn waiting_faults(&self) -> usize {
        self.faults.waiting()
    }

    /// The answer to [`Host::take`], with an outcome for each of its pages.
    pub fn taken(&mut self, host: &mut impl Host, id: ProcessId, outcomes: &[Taken]) {
        let peak = self.reclaimer.taken(&mut self.parts, host, id, outcomes);
        self.peak_resident = self.peak_resident.max(peak);
    }

    /// Lets processes that thrash take turns. A driver that wants this calls it before each
    /// [`advance`](Self::advance), and at the time that it returns.
    pub fn review_load(&mut self, now: Nanos, observer: &mut impl Observer) -> Option<Nanos> {
        if self.parts.load.is_due(now) {
            paging::review_load(&mut self.parts, &self.reclaimer, now, observer);
        }
        self.parts.load.next_look()
    }

    /// The answer to [`Host::submit`].
    pub fn completed(&mut self, host: &mut impl Host, id: IoId, succeeded: bool) {
        let parts = &mut self.parts;
        let request = parts.io.finish(host, parts.store.swap_mut(), id, succeeded);
        let (frames, slots) = (&request.frames, request.slots());
        let written = frames.iter().copied().zip(request.slots());
        match request.purpose {
            Purpose::Read(read) => {
                let is_demanded = |process, page| self.faults.awaits(process, page);
                paging::finish_read(parts, host, &read, frames, succeeded, is_demanded);
            }
            Purpose::Write(pages) => paging::finish_write(parts, &pages, written, succeeded),
            Purpose::WritePacks => {
                (frames.iter()).for_each(|&frame| parts.store.frames_mut().free(frame));
                return paging::finish_pack_write(parts, host, frames, slots, succeeded);
            }
            Purpose::Migration(loads) => {
                let (transfers, loads) =
                    (self.migration.transfers_mut(), loads.into_iter().zip(slots));
                transfers.finish(parts, host, request.direction, loads, succeeded);
            }
        }
        (frames.iter()).for_each(|&frame| parts.store.frames_mut().free(frame));
    }

    /// Does a bounded amount of work. Returns when to call again even without an event: at once
    /// if that time has come, and never if the pool is idle.
    pub fn advance(&mut self, host: &mut impl Host) -> Option<Nanos> {
        self.begin_round(host.now());
        let (parts, readahead) = (&mut self.parts, &mut self.readahead);
        self.faults.serve(parts, host, readahead);
        host.flush();
        if parts.store.has_needless_protection() && parts.budget.has_room_for(&parts.store, 0) {
            (parts.store).lift_protection(host, |process| self.reclaimer.expects_fork(process));
        }
        for process in parts.bounds.bounded() {
            let now = parts.round.now();
            (parts.bounds).control(now, process, &parts.accounts, &parts.store, &parts.budget);
            self.recall.recall(parts, host, readahead, process);
        }
        // The process can work on a take while this thread maps and writes.
        (self.reclaimer).reclaim(parts, host, readahead, self.faults.waiting() > 0);
        readahead.run(parts, host);
        paging::fetch_needed(parts, host, readahead);
        paging::fetch_for_turn(parts, host, readahead);
        self.evict(host);
        self.follow_disk(host);
        self.migration
            .run(&mut self.parts, host, &mut self.reclaimer);
        self.release_frames(host);
        self.trim(host);
        self.parts.accounts.stop_failed(host);
        self.peak_resident = self.peak_resident.max(self.parts.store.resident());
        self.parts.round.next_call()
    }

    fn begin_round(&mut self, now: Nanos) {
        let parts = &mut self.parts;
        parts.round = Round::new(now);
        self.reclaimer.begin_round(parts);
        parts.write_limit.refill(now);
        (parts.store.swap_mut()).begin_round(now, self.faults.waiting() > 0);
        self.peak_pinned = self.peak_pinned.max(parts.store.census()[State::Pinned]);
    }

    fn evict(&mut self, host: &mut impl Host) {
        let parts = &mut self.parts;
        let before = parts.store.frames().idle();
        self.readahead.shrink(parts);
        let Evicted {
            is_swap_full,
            resizes_packs,
        } = self.evictor.evict(parts, host);
        if resizes_packs && self.config.compression == Compression::Auto {
            let before = self.parts.budget.packs();
            self.divide_budget();
            if self.parts.budget.packs() != before {
                self.parts.round.call_again();
            }
        }
        let parts = &mut self.parts;
        let idle = parts.store.frames().idle();
        if idle > before && (self.faults.waiting() > 0 || self.readahead.is_busy()) {
            parts.round.call_again();
        }
        if is_swap_full && parts.round.is_starving() && idle == 0 && self.is_at_rest() {
            self.give_up_on_largest();
        }
    }

    /// A disk that is left alone changes nothing: the pool then works as it would without one.
    fn follow_disk(&mut self, host: &impl Host) {
        paging::review_returns(&mut self.parts, host);
        let uses_disk = self.parts.favours_disk();
        if std::mem::replace(&mut self.uses_disk, uses_disk) != uses_disk {
            let Parts { sizing, store, .. } = &self.parts;
            let fitting = (self.config).budget(sizing, store.packs().waiting(), uses_disk);
            self.parts.budget.limit_queues_as(&fitting);
        }
    }

    /// Swap is full and nothing can go on. Unless a device may recover, one process at a time is
    /// stopped to free some.
    fn give_up_on_largest(&mut self) {
        let parts = &mut self.parts;
        if let Some(trial) = parts.store.swap_mut().await_recovery(parts.round.now()) {
            return parts.round.call_again_at(trial);
        }
        let spaces = parts.store.spaces();
        let largest = spaces.max_by_key(|(_, own)| own.census().mapped() + own.census().unmapped());
        if let Some((process, _)) = largest.filter(|_| !parts.accounts.any_has_failed()) {
            parts.accounts.fail(process, Failure::SwapFull);
        }
    }

    fn release_frames(&mut self, host: &mut impl Host) {
        let (store, budget) = (&self.parts.store, &self.parts.budget);
        let is_starving = self.parts.round.is_starving();
        // Slack keeps a frame from being released and faulted in again at every turn.
        let slack = if is_starving { 0 } else { budget.batch() / 2 };
        let surplus = store
            .frames()
            .backed()
            .saturating_sub(budget.frame_goal(store));
        let count = match surplus > slack {
            _ if self.parts.accounts.is_empty() || budget.is_squeezed() => store.frames().idle(),
            true => surplus,
            // With nothing under way that would make room, idle frames are all there is.
            false if is_starving && self.is_at_rest() => budget.spare(),
            false => 0,
        };
        if count.min(store.frames().idle()) > 0 {
            self.parts.store.frames_mut().release(host, count);
            self.parts.round.call_again();
        }
    }

    fn trim(&mut self, host: &mut impl Host) {
        let (swap, round) = (self.parts.store.swap_mut(), &mut self.parts.round);
        if self.parts.accounts.is_empty() {
            swap.trim_empty_devices(host);
        }
        if self.faults.waiting() == 0 && swap.trim(host) {
            round.call_again_at(round.now() + TRIM_PAUSE);
        }
    }

    #[cfg(test)]
    pub(crate) fn insides(&mut self) -> (&mut Parts, &mut Reclaimer, &mut Migration) {
        (&mut self.parts, &mut self.reclaimer, &mut self.migration)
    }

    fn is_at_rest(&self) -> bool {
        self.parts.io.is_empty()
            && self.reclaimer.is_idle()
            && self.parts.round.next_call().is_none()
    }

    /// Panics if a queue, a count, a frame or a slot disagrees with the pages. It reads every
    /// page's record, so it is for tests.
    pub fn check_invariants(&self) {
        let Parts { store, io, .. } = &self.parts;
        let frames = io
            .requests()
            .flat_map(|own| [own.frames.clone(), own.purpose.held_frames()]);
        let writes = io
            .requests()
            .filter(|own| own.direction == Direction::Write);
        store.audit(
            frames
                .flatten()
                .chain(self.migration.transfers().held_frames()),
            writes.flat_map(|request| request.slots()),
        );
        for (process, space) in store.spaces() {
            assert_eq!(
                space.census()[State::Taking],
                self.reclaimer.asked_of(process)
            );
        }
    }
}
