//! From a seed to its steps. No choice depends on a result, so all runs take the same steps.

use fastrand::Rng;
use hybridswap_workloads::page::PAGE_BYTES;
use hybridswap_workloads::region::READ_WRITE;
use hybridswap_workloads::syscall::Route;
use libc::*;

use crate::arena::ARENA_PAGES;
use crate::batch::BATCH;
use crate::step::*;

/// How often each kind is chosen.
const WEIGHTS: [(Kind, usize); 19] = [
    (Kind::Store, 14),
    (Kind::Mmap, 14),
    (Kind::Munmap, 8),
    (Kind::Mremap, 24),
    (Kind::Mprotect, 12),
    (Kind::Madvise, 24),
    (Kind::Free, 6),
    (Kind::Guard, 1),
    (Kind::ProcessMadvise, 2),
    (Kind::Mlock, 5),
    (Kind::Munlock, 3),
    (Kind::Mseal, 2),
    (Kind::Msync, 3),
    (Kind::Brk, 40),
    (Kind::Shmat, 3),
    (Kind::Shmdt, 1),
    (Kind::Futex, 8),
    (Kind::Read, 5),
    (Kind::Fork, 1),
];
const MREMAP_MOVE_TO: i32 = MREMAP_MAYMOVE | MREMAP_FIXED;

pub struct Chooser {
    random: Rng,
    /// The arena is at the end of the heap, so the sequence may move the break.
    has_break: bool,
    /// A fork is slow in a small budget, so only one batch in four has any.
    may_fork: bool,
    /// The spans of earlier mappings. Many calls succeed only within one.
    mapped: Vec<Span>,
}

impl Chooser {
    pub fn new(seed: u64, has_break: bool) -> Self {
        Self {
            random: Rng::with_seed(hybridswap_workloads::page::mix(seed)),
            has_break,
            may_fork: (seed / BATCH).is_multiple_of(4),
            mapped: Vec::new(),
        }
    }

    /// Steps that cover the arena with filled mappings of all sorts, and a few holes.
    pub fn layout(&mut self) -> Vec<Step> {
        let (mut steps, mut page) = (Vec::new(), 0);
        while page < ARENA_PAGES {
            let pages = self.random.usize(2..=14).min(ARENA_PAGES - page);
            let (start, length) = (Bytes::of(page), Bytes::of(pages));
            let span = Span { start, length };
            self.mapped.push(span);
            let mut calls = if self.has_break && page == 0 {
                vec![(Kind::Brk, Call::Brk { to: length })]
            } else {
                vec![(Kind::Mmap, self.mapping(span, READ_WRITE, MAP_FIXED))]
            };
            let version = self.random.u32(..);
            calls.push((Kind::Store, Call::Store { span, version }));
            if self.one_in(5) {
                let call = Call::Mprotect {
                    span,
                    protection: Flags(self.among(&[PROT_READ, PROT_NONE])),
                    with_key: false,
                };
                calls.push((Kind::Mprotect, call));
            }
            steps.extend(calls.into_iter().map(|(kind, call)| self.plain(kind, call)));
            let hole = match self.has_break && page == 0 {
                true => 12,
                false => self.among(&[0, 0, 0, 1, 3]),
            };
            page += pages + hole;
        }
        steps
    }

    pub fn step(&mut self) -> Step {
        let kind = loop {
            let (kind, weight) = self.among(&WEIGHTS);
            let is_possible = match kind {
                Kind::Brk => self.has_break,
                Kind::Fork => self.may_fork,
                _ => true,
            };
            if self.random.usize(..40) < weight && is_possible {
                break kind;
            }
        };
        let call = self.call(kind);
        let can_grow = [
            Kind::Mmap,
            Kind::Mremap,
            Kind::Mprotect,
            Kind::Brk,
            Kind::Shmat,
        ];
        let limit = self.among(&[Limit::AddressSpace, Limit::Data]);
        Step {
            limit: (can_grow.contains(&kind) && self.one_in(12)).then_some(limit),
            ..self.plain(kind, call)
        }
    }

    fn plain(&mut self, kind: Kind, call: Call) -> Step {
        let route = self.among(&[Route::Library, Route::Syscall]);
        let limit = None;
        Step {
            kind,
            call,
            route,
            limit,
        }
    }

    fn call(&mut self, kind: Kind) -> Call {
        let (valid, span) = (self.span(), self.any_span());
        match kind {
            Kind::Store | Kind::Limited => Call::Store {
                span: valid,
                version: self.random.u32(..),
            },
            Kind::Mmap => {
                self.mapped.push(valid);
                let place = self.among(&[MAP_FIXED, MAP_FIXED, MAP_FIXED, MAP_FIXED_NOREPLACE, 0]);
                let odd = self.among(&[
                    MAP_HUGETLB,
                    MAP_SYNC,
                    MAP_NONBLOCK,
                    MAP_SHARED_VALIDATE,
                    0xc,
                ]);
                let flags = place | if self.one_in(10) { odd } else { 0 };
                let (span, protection) = (self.spoil(valid), self.protection());
                self.mapping(span, protection, flags)
            }
            Kind::Munmap => Call::Munmap { span },
            Kind::Mremap => self.remapping(span),
            Kind::Mprotect => Call::Mprotect {
                span,
                protection: Flags(self.protection()),
                with_key: self.one_in(8),
            },
            Kind::Madvise => Call::Madvise {
                span,
                advice: self.advice(),
            },
            Kind::Free => Call::Free {
                span: Span {
                    start: Bytes(valid.start.0 + usize::from(self.one_in(30))),
                    length: Bytes(valid.length.0 - 1),
                },
                rewritten: self.span(),
            },
            Kind::Guard => Call::Guard { span },
            Kind::ProcessMadvise => Call::ProcessMadvise {
                span,
                advice: self.advice(),
            },
            Kind::Mlock => Call::Mlock {
                span,
                flags: self
                    .among(&[None, None, Some(0), Some(1), Some(1), Some(2)])
                    .map(Flags),
            },
            Kind::Munlock => Call::Munlock { span },
            Kind::Mseal => Call::Mseal {
                span,
                flags: Flags(self.one_in(20).into()),
            },
            Kind::Msync => Call::Msync {
                span,
                flags: Flags(self.random.i32(0..8)),
            },
            Kind::Brk => Call::Brk {
                to: Bytes(self.random.usize(..Bytes::of(ARENA_PAGES / 2).0)),
            },
            Kind::Shmat => Call::Shmat {
                span: valid,
                flags: Flags(self.among(&[
                    0,
                    SHM_RND,
                    SHM_REMAP,
                    SHM_REMAP,
                    SHM_REMAP | SHM_RDONLY,
                ])),
            },
            Kind::Shmdt => Call::Shmdt { at: valid.start },
            // It meets only one page, so that is more often among the first ones mapped.
            Kind::Futex if self.one_in(2) => self.futex(valid.start),
            Kind::Futex => {
                let index = self.random.usize(..self.mapped.len().div_ceil(2));
                let page = self.random.usize(self.mapped[index].pages());
                self.futex(Bytes::of(page))
            }
            Kind::Read => {
                let skipped = self.random.usize(..PAGE_BYTES);
                let length = Bytes(self.random.usize(..=valid.length.0 - skipped));
                let start = Bytes(valid.start.0 + skipped);
                Call::Read {
                    span: Span { start, length },
                }
            }
            Kind::Fork => Call::Fork {
                steps: self.random.usize(..4),
            },
        }
    }

    fn mapping(&mut self, span: Span, protection: i32, flags: i32) -> Call {
        let (sort, backing) = match self.random.u32(..40) {
            0..18 => (MAP_PRIVATE, Backing::Anonymous),
            18..21 => (MAP_PRIVATE | MAP_POPULATE, Backing::Anonymous),
            21..24 => (MAP_PRIVATE | MAP_NORESERVE, Backing::Anonymous),
            24..26 => (MAP_PRIVATE | MAP_STACK, Backing::Anonymous),
            26 => (MAP_PRIVATE | MAP_GROWSDOWN, Backing::Anonymous),
            27..29 => (MAP_PRIVATE | MAP_LOCKED, Backing::Anonymous),
            29..31 => (MAP_SHARED, Backing::Anonymous),
            31..33 => (MAP_SHARED, Backing::MemoryFile),
            33..35 => (MAP_PRIVATE, Backing::MemoryFile),
            35..38 => (MAP_PRIVATE, Backing::DiskFile),
            38 => (MAP_SHARED, Backing::DiskFile),
            _ => (MAP_PRIVATE, Backing::ClosedFile),
        };
        let (anonymous, offset) = match backing {
            Backing::Anonymous => (MAP_ANONYMOUS, 0),
            _ => (0, self.random.usize(..12)),
        };
        Call::Mmap {
            span,
            protection: Flags(protection),
            flags: Flags(sort | anonymous | flags),
            backing,
            offset: Bytes::of(offset),
        }
    }

    fn remapping(&mut self, span: Span) -> Call {
        let flags = match self.random.u32(..16) {
            0..3 => 0,
            3..6 => MREMAP_MAYMOVE,
            6..12 => MREMAP_MOVE_TO,
            12..14 => MREMAP_MOVE_TO | MREMAP_DONTUNMAP,
            14 => MREMAP_MAYMOVE | MREMAP_DONTUNMAP,
            _ => self.random.i32(0..16),
        };
        let pages = span.pages().len().max(1);
        let keeps_length =
            flags & MREMAP_DONTUNMAP != 0 || (flags & MREMAP_FIXED != 0 && self.one_in(2));
        let room = ARENA_PAGES - span.pages().start;
        let pages = match keeps_length {
            true => pages,
            false => self.random.usize(1..=(pages + 6).min(room)),
        };
        let start = Bytes::of(self.random.usize(..=ARENA_PAGES - pages));
        let target = self.spoil(Span {
            start,
            length: Bytes::of(pages),
        });
        if flags & MREMAP_FIXED != 0 {
            let (start, length) = (Bytes::of(target.pages().start), Bytes::of(pages));
            self.mapped.push(Span { start, length });
        }
        Call::Mremap {
            span,
            length: target.length,
            flags: Flags(flags),
            to: target.start,
        }
    }

    fn futex(&mut self, page: Bytes) -> Call {
        use FutexOperation::*;
        let operation = self.among(&[Wait, Wake, Requeue, WakeOp, WakeOp, LockPi, TrylockPi]);
        // Only a page's first word is always zero, which is what a free lock holds.
        let offset = match operation {
            LockPi | TrylockPi => 0,
            _ if self.one_in(20) => 9,
            _ => 4 * self.random.usize(2..PAGE_BYTES / 4),
        };
        Call::Futex {
            at: Bytes(page.0 + offset),
            operation,
            is_private: self.random.bool(),
        }
    }

    /// Any but those with steps of their own, and those that would poison the machine's memory.
    fn advice(&mut self) -> i32 {
        match self.random.i32(-8..=27) {
            -8..-4 | MADV_FREE => MADV_DONTNEED,
            -4 | -3 => MADV_DONTFORK,
            -2 => MADV_WIPEONFORK,
            27 => linux_raw_sys::general::MADV_GUARD_REMOVE.cast_signed(),
            advice => advice,
        }
    }

    fn protection(&mut self) -> i32 {
        match self.random.u32(..16) {
            0..7 => READ_WRITE,
            7..10 => PROT_READ,
            10..12 => PROT_NONE,
            12..15 => self.random.i32(0..8),
            _ => self.among(&[PROT_GROWSDOWN | READ_WRITE, 0x40]),
        }
    }

    /// Whole pages: an earlier mapping, a part of one, or any.
    fn span(&mut self) -> Span {
        let earlier = self.random.usize(..self.mapped.len());
        let within = match self.random.u32(..8) {
            0..2 => return self.mapped[earlier],
            2..5 => self.mapped[earlier].pages(),
            _ => 0..ARENA_PAGES,
        };
        let first = self.random.usize(within.clone());
        let pages = self.random.usize(1..=(within.end - first).min(20));
        let (start, length) = (Bytes::of(first), Bytes::of(pages));
        Span { start, length }
    }

    fn any_span(&mut self) -> Span {
        let valid = self.span();
        self.spoil(valid)
    }

    /// Now and then a span that is odd or invalid. None reaches beyond the arena.
    fn spoil(&mut self, Span { start, length }: Span) -> Span {
        let (start, length) = match self.random.u32(..50) {
            0 => (Bytes(start.0 + 1), Bytes(length.0 - 1)),
            1 => (start, Bytes(0)),
            2 => (start, Bytes::ENDLESS),
            3..6 => (start, Bytes(length.0 - self.random.usize(1..PAGE_BYTES))),
            _ => (start, length),
        };
        Span { start, length }
    }

    fn among<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.random.u32(..count) == 0
    }
}
