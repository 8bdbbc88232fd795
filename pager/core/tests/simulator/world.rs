//! Joins a pool, a machine and programs, and runs them in simulated time.

use std::collections::BTreeMap;
use std::rc::Rc;

use hybridswap_core::host::Failure;
use hybridswap_core::ids::{PageNumber, ProcessId};
use hybridswap_core::stats::Stats;
use hybridswap_core::{Config, Hint, Nanos, Pool};

use crate::load::Onlooker;
use crate::machine::{Due, ForkedPage, Machine, Space, Trouble};
use crate::program::{Program, Touch};

/// A program's own time for each touch.
pub const TOUCH: Nanos = 5_000;
/// Rounds without a touch after which the pool must have hung.
const PATIENCE: u32 = 200_000;

pub struct World {
    pub pool: Pool,
    pub machine: Machine,
    pub programs: BTreeMap<ProcessId, Program>,
    /// Why programs were stopped.
    pub failures: Vec<Failure>,
    /// If set, the pages in memory must never be more.
    pub limit: Option<usize>,
    /// The chance for each touch that some program changes its address space, forks or ends.
    pub upheaval: f64,
    pub controls_load: bool,
    touches: u64,
}

impl World {
    pub fn new(seed: u64, config: Config, trouble: Trouble) -> Self {
        Self {
            machine: Machine::new(seed, &config.devices, trouble),
            limit: Some(config.budget_pages),
            pool: Pool::new(config),
            programs: BTreeMap::new(),
            failures: Vec::new(),
            upheaval: 0.0,
            controls_load: false,
            touches: 0,
        }
    }

    pub fn start(&mut self, program: Program) -> ProcessId {
        let process = self.pool.attach(self.machine.now);
        self.machine.spaces.insert(process, Space::default());
        self.programs.insert(process, program);
        process
    }

    pub fn end(&mut self, process: ProcessId) {
        self.pool.detach(self.machine.now, process);
        self.machine.remove(process);
        self.programs.remove(&process);
    }

    pub fn stats(&self) -> Stats {
        self.pool.stats(self.machine.now)
    }

    /// Runs until the programs have made this many more touches, or have all ended.
    pub fn run(&mut self, touches: u64) {
        self.run_until(touches, Nanos::MAX);
    }

    /// The same, but at most until this time.
    pub fn run_until(&mut self, touches: u64, time: Nanos) {
        let end = self.touches + touches;
        let mut idle_rounds = 0;
        while self.touches < end && self.machine.now < time && !self.programs.is_empty() {
            let before = self.touches;
            let runnable = self.run_threads();
            idle_rounds = if self.touches == before {
                idle_rounds + 1
            } else {
                0
            };
            assert!(
                idle_rounds < PATIENCE,
                "the pool spins without serving a fault"
            );
            if before / 4096 != self.touches / 4096 {
                self.pool.check_invariants();
            }
            let next = self.drive_pool();
            let woken = self.has_runnable_thread() || self.programs.is_empty();
            let thread = (runnable || woken).then_some(self.machine.now + TOUCH);
            let next = [thread, next, self.machine.next_due()]
                .into_iter()
                .flatten()
                .min();
            self.machine.now = next.expect("the pool has hung").max(self.machine.now + 1);
        }
        self.pool.check_invariants();
    }

    /// Ends all programs, and checks that the pool then comes to rest with nothing left.
    pub fn finish(mut self) {
        for process in self.programs.keys().copied().collect::<Vec<_>>() {
            self.end(process);
        }
        self.settle();
    }

    /// Lets the pool finish what it is doing, while no program runs.
    pub fn settle(&mut self) {
        while let Some(next) = [self.drive_pool(), self.machine.next_due()]
            .into_iter()
            .flatten()
            .min()
        {
            self.machine.now = next.max(self.machine.now + 1);
        }
        self.pool.check_invariants();
    }

    fn has_runnable_thread(&self) -> bool {
        self.programs.iter().any(|(process, program)| {
            let sleeping = &self.machine.spaces[process].sleeping;
            !program.is_asleep
                && program
                    .threads
                    .iter()
                    .any(|thread| !sleeping.contains(&thread.page))
        })
    }

    /// Lets each thread that is awake touch a page or fault, and says whether any touched.
    fn run_threads(&mut self) -> bool {
        let before = self.touches;
        for (&process, program) in &mut self.programs {
            let space = self
                .machine
                .spaces
                .get_mut(&process)
                .expect("a live process");
            for thread in 0..program.threads.len() {
                let page = program.threads[thread].page;
                if program.is_asleep || space.sleeping.contains(&page) {
                    continue;
                }
                let Some(value) = space.mapped.get_mut(&page) else {
                    space.sleeping.insert(page);
                    self.pool.fault(self.machine.now, process, PageNumber(page));
                    continue;
                };
                let is_protected = space.protected.contains(&page);
                match program.touch(thread, value, is_protected, &mut self.machine.random) {
                    Touch::Read => self.touches += 1,
                    Touch::Wrote => {
                        space.forked.remove(&page);
                        self.touches += 1;
                    }
                    Touch::Refused => {
                        match self
                            .pool
                            .write_fault(self.machine.now, process, PageNumber(page))
                        {
                            true => space.sleeping.insert(page),
                            false => space.protected.remove(&page),
                        };
                    }
                }
            }
        }
        let touched = self.touches > before;
        if touched && self.machine.chance(self.upheaval) {
            self.upset();
        }
        touched
    }

    fn drive_pool(&mut self) -> Option<Nanos> {
        while let Some(due) = self.machine.pop_due() {
            match due {
                Due::Io(id) => {
                    let succeeded = self.machine.finish_io(id);
                    self.pool.completed(&mut self.machine, id, succeeded);
                }
                Due::Take(process) => {
                    if let Some(outcomes) = self.machine.work_on_take(process) {
                        self.pool.taken(&mut self.machine, process, &outcomes);
                        self.machine.space(process).take = None;
                    }
                }
            }
        }
        let review = || (self.pool).review_load(self.machine.now, &mut Onlooker(&self.programs));
        let look = self.controls_load.then(review).flatten();
        let next = self.pool.advance(&mut self.machine);
        let next = next.into_iter().chain(look).min();
        let resident = self.machine.resident();
        assert!(
            resident <= self.limit.unwrap_or(usize::MAX),
            "{resident} pages in memory"
        );
        let mut spaces = self.machine.spaces.iter();
        let Some((process, failure)) = spaces.find_map(|(&id, space)| Some((id, space.failure?)))
        else {
            return next;
        };
        self.failures.push(failure);
        self.end(process);
        Some(self.machine.now)
    }

    /// One program does something other than touch a page.
    fn upset(&mut self) {
        let random = &mut self.machine.random;
        let Some((&process, program)) = random.choice(&self.programs) else {
            return;
        };
        let length = random.u64(1..=program.pages / 4);
        let start = program.first_page() + random.u64(..program.pages / 2 - length + 1);
        let other = start + length + random.u64(..=program.pages / 2 - length);
        let (choice, alone) = (random.u32(..20), self.programs.len() == 1);
        let taking = self.machine.spaces[&process].take.is_some();
        match choice {
            0..=1 if !alone => self.end(process),
            2 => self
                .pool
                .fault(self.machine.now, process, PageNumber(start)),
            3 => {
                let bound = Some(random.f64()).filter(|_| random.bool());
                self.pool.set_bound(self.machine.now, process, bound);
            }
            4 => self.pool.set_budget(random.usize(256..1024)),
            16.. => {
                let hints = [Hint::Sequential, Hint::Random, Hint::NeededSoon, Hint::Cold];
                let pages = PageNumber(start)..PageNumber(start + length);
                self.pool.hint(process, pages, hints[choice as usize - 16]);
            }
            _ if taking => {}
            5 if self.programs.len() < 4 => _ = self.fork_unannounced(process),
            6..=7 if self.programs.len() < 4 => _ = self.fork(process),
            8..=10 => self.remap(process, start, other, length),
            11..=12 => self.remap(process, other, start, length),
            _ => {
                self.cut(process, start, length);
                self.pool
                    .discard(process, PageNumber(start)..PageNumber(start + length));
            }
        }
    }

    /// For a process that has no take under way.
    pub fn fork(&mut self, parent: ProcessId) -> ProcessId {
        self.pool.prepare_fork(&mut self.machine, parent);
        self.fork_unannounced(parent)
    }

    fn fork_unannounced(&mut self, parent: ProcessId) -> ProcessId {
        let child = self.pool.fork(self.machine.now, parent);
        let all = Rc::clone(&self.machine.forked);
        let original = self.machine.space(parent);
        for &page in original.mapped.keys() {
            (original.forked.entry(page)).or_insert_with(|| {
                Rc::new(ForkedPage {
                    _count: Rc::clone(&all),
                })
            });
        }
        let space = Space {
            sleeping: Default::default(),
            failure: None,
            ..original.clone()
        };
        self.machine.spaces.insert(child, space);
        self.programs.insert(child, self.programs[&parent].clone());
        child
    }

    fn remap(&mut self, process: ProcessId, from: u64, to: u64, length: u64) {
        self.cut(process, to, length);
        let [mapped, expected] = self.cut(process, from, length);
        let moved = |(page, value): (u64, u64)| (page - from + to, value);
        self.machine
            .space(process)
            .mapped
            .extend(mapped.into_iter().map(moved));
        let program = self.programs.get_mut(&process).expect("a live program");
        program.expected.extend(expected.into_iter().map(moved));
        self.pool.remap(
            process,
            PageNumber(from)..PageNumber(from + length),
            PageNumber(to),
        );
    }

    /// Removes a range from what a process has mapped and from what it expects, and returns both.
    fn cut(&mut self, process: ProcessId, start: u64, length: u64) -> [BTreeMap<u64, u64>; 2] {
        let (space, range) = (self.machine.space(process), start..start + length);
        space.forked.retain(|page, _| !range.contains(page));
        space.protected.retain(|page| !range.contains(page));
        let program = self.programs.get_mut(&process).expect("a live program");
        [
            &mut self.machine.space(process).mapped,
            &mut program.expected,
        ]
        .map(|pages| {
            let mut inside = pages.split_off(&start);
            pages.append(&mut inside.split_off(&(start + length)));
            inside
        })
    }
}
