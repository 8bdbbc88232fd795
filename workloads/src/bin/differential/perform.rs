//! Takes a sequence's steps, and writes down what came of each.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;

use hybridswap_workloads::child::{self, Child};
use hybridswap_workloads::page::PAGE_BYTES;
use hybridswap_workloads::syscall::{Route, must};
use libc::c_long;
use linux_raw_sys::general::MADV_GUARD_INSTALL;

use crate::arena::{self, ARENA_PAGES, Arena, PageSet};
use crate::batch::Laboratory;
use crate::invoke::{Answer, invoke, under};
use crate::joining;
use crate::record::Transcript;
use crate::step::*;

/// Mappings often reach beyond the end of a file this short.
const FILE_PAGES: usize = 20;

/// A nameless file with data, open for reading only.
pub fn disk_file() -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.write(true).custom_flags(libc::O_TMPFILE);
    let mut file = options.open("/var/tmp")?;
    for index in 0..FILE_PAGES {
        let mut page = [0; PAGE_BYTES];
        arena::fill(&mut page, index, 1);
        file.write_all(&page)?;
    }
    File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

fn word(value: i32) -> usize {
    (value as isize).cast_unsigned()
}

pub struct Sequence<'a> {
    pub arena: Arena,
    laboratory: &'a Laboratory<'a>,
    transcript: &'a Transcript,
    memory_file: File,
    has_advised_random: bool,
}

impl<'a> Sequence<'a> {
    pub fn new(laboratory: &'a Laboratory, arena: Arena, transcript: &'a Transcript) -> Self {
        // SAFETY: the name is a C string, and the descriptor is new.
        let memory_file = unsafe { File::from_raw_fd(must(libc::memfd_create(c"".as_ptr(), 0))) };
        let length = Bytes::of(FILE_PAGES).0 as u64;
        memory_file.set_len(length).expect("a memory file can grow");
        Self {
            arena,
            laboratory,
            transcript,
            memory_file,
            has_advised_random: false,
        }
    }

    pub fn take_all(&mut self, mut steps: &[Step]) {
        while let Some((step, rest)) = steps.split_first() {
            steps = rest;
            let kinds = [Some(step.kind), step.limit.map(|_| Kind::Limited)];
            let kinds = kinds.iter().flatten();
            let without = &self.laboratory.options.without;
            if kinds.clone().any(|kind| without.contains(kind)) {
                continue;
            }
            let met_page_out = self.arena.count_out(step.reach()) > 0;
            kinds.for_each(|&kind| self.laboratory.tally.count(kind, met_page_out));
            self.take(step);
            if let Call::Fork { steps: count } = step.call {
                let in_child;
                (in_child, steps) = steps.split_at(count.min(steps.len()));
                self.fork(step.route, in_child);
            }
        }
    }

    /// The step is written down first, in case it is the last.
    pub fn take(&mut self, step: &Step) {
        self.transcript.add(&format!("\n{step}"));
        if step.may_discard() {
            self.arena.filled &= !step.reach();
        }
        if let Call::Madvise { advice, .. } | Call::ProcessMadvise { advice, .. } = step.call {
            self.has_advised_random |= advice <= libc::MADV_SEQUENTIAL;
        }
        let result = self.perform(step);
        self.transcript.add(&format!(" = {result}"));
    }

    pub fn show_bytes(&mut self) {
        self.transcript.add("\nbytes");
        for sight in self.arena.look_at_all() {
            self.transcript.add(&format!(" {sight}"));
        }
    }

    fn fork(&mut self, route: Route, steps: &[Step]) {
        let child = Child::fork_by(route, || {
            child::die_after(self.laboratory.options.patience);
            self.take_all(steps);
            self.show_bytes();
        });
        self.transcript.add(&format!("\nchild {}", child.wait()));
    }

    /// Makes one of the step's system calls.
    fn call<const N: usize>(&self, step: &Step, number: c_long, arguments: [usize; N]) -> Answer {
        // SAFETY: every address is in the arena, to which nothing refers, or is a local's that the
        // call only reads.
        under(step.limit, || unsafe {
            invoke(step.route, number, arguments)
        })
    }

    fn perform(&mut self, step: &Step) -> String {
        let base = self.arena.base;
        let on = |number, span: Span, third: usize, fourth: usize| {
            self.call(
                step,
                number,
                [base + span.start.0, span.length.0, third, fourth],
            )
        };
        let answer = match step.call {
            Call::Store { span, version } => {
                return format!("{:#x}", self.arena.store(span.pages(), version));
            }
            Call::Mmap {
                span,
                protection,
                flags,
                backing,
                offset,
            } => {
                let (at, file) = (base + span.start.0, word(self.descriptor(backing)));
                let arguments = [
                    at,
                    span.length.0,
                    word(protection.0),
                    word(flags.0),
                    file,
                    offset.0,
                ];
                return self.show_mapping(self.call(step, libc::SYS_mmap, arguments), span.length);
            }
            Call::Mremap {
                span,
                length,
                flags,
                to,
            } => {
                let arguments = [
                    base + span.start.0,
                    span.length.0,
                    length.0,
                    word(flags.0),
                    base + to.0,
                ];
                let resizes = span.length.0.div_ceil(PAGE_BYTES) != length.0.div_ceil(PAGE_BYTES);
                let needs_one_mapping = resizes || flags.0 & libc::MREMAP_FIXED == 0;
                let may_differ = needs_one_mapping && !self.laboratory.options.native;
                let source = arguments[0]..arguments[0].saturating_add(span.length.0.min(length.0));
                let in_stack =
                    may_differ && self.has_advised_random && joining::is_in_stack(&source);
                let answer = self.call(step, libc::SYS_mremap, arguments);
                let is_excused = match answer == Err(libc::EFAULT) {
                    true => may_differ && joining::spans_like_mappings(&source),
                    false => in_stack,
                };
                let excuse = if is_excused {
                    " (joined otherwise)"
                } else {
                    ""
                };
                return self.show_mapping(answer, length) + excuse;
            }
            Call::Munmap { span } => on(libc::SYS_munmap, span, 0, 0),
            Call::Mprotect {
                span,
                protection,
                with_key,
            } => match with_key {
                true => on(libc::SYS_pkey_mprotect, span, word(protection.0), word(-1)),
                false => on(libc::SYS_mprotect, span, word(protection.0), 0),
            },
            Call::Madvise { span, advice } => on(libc::SYS_madvise, span, word(advice), 0),
            Call::Free { span, rewritten } => return self.free(step, span, rewritten),
            Call::Guard { span } => on(libc::SYS_madvise, span, MADV_GUARD_INSTALL as usize, 0),
            Call::ProcessMadvise { span, advice } => self.advise_process(step, span, advice),
            Call::Mlock { span, flags } => match flags {
                Some(flags) => on(libc::SYS_mlock2, span, word(flags.0), 0),
                None => on(libc::SYS_mlock, span, 0, 0),
            },
            Call::Munlock { span } => on(libc::SYS_munlock, span, 0, 0),
            Call::Mseal { span, flags } => on(libc::SYS_mseal, span, word(flags.0), 0),
            Call::Msync { span, flags } => on(libc::SYS_msync, span, word(flags.0), 0),
            Call::Brk { to } => self.call(step, libc::SYS_brk, [base + to.0]),
            Call::Shmat { span, flags } => self.attach_segment(step, span, flags),
            Call::Shmdt { at } => self.call(step, libc::SYS_shmdt, [base + at.0]),
            Call::Futex {
                at,
                operation,
                is_private,
            } => self.futex(step, base + at.0, operation, is_private),
            Call::Read { span } => {
                // From the same place in a page, so that first words stay zero.
                let (file, offset) = (
                    self.descriptor(Backing::DiskFile),
                    span.start.0 % PAGE_BYTES,
                );
                let arguments = [word(file), base + span.start.0, span.length.0, offset];
                self.call(step, libc::SYS_pread64, arguments)
            }
            Call::Fork { .. } => Ok(0),
        };
        self.show(answer)
    }

    fn descriptor(&self, backing: Backing) -> i32 {
        match backing {
            Backing::Anonymous | Backing::ClosedFile => -1,
            Backing::MemoryFile => self.memory_file.as_raw_fd(),
            Backing::DiskFile => self.laboratory.disk_file.as_raw_fd(),
        }
    }

    fn show(&self, answer: Answer) -> String {
        match answer.map(|value| (value, self.arena.offset(value))) {
            Ok((_, Some(offset))) => format!("at {:?}", Bytes(offset)),
            Ok((value, None)) => value.to_string(),
            Err(errno) => io::Error::from_raw_os_error(errno).to_string(),
        }
    }

    /// A mapping outside the arena is looked at and removed.
    fn show_mapping(&self, answer: Answer, length: Bytes) -> String {
        let Some(start) = answer
            .ok()
            .filter(|&start| self.arena.offset(start).is_none())
        else {
            return self.show(answer);
        };
        let pages = (start..start + length.0).step_by(PAGE_BYTES);
        let sights: String = pages
            .map(|page| format!(" {}", arena::look(page)))
            .collect();
        // SAFETY: the mapping is the step's own.
        let removed = unsafe { invoke(Route::Library, libc::SYS_munmap, [start, length.0]) };
        format!("elsewhere{sights}, unmapped {}", self.show(removed))
    }

    /// A freed page holds its bytes or zeros, and may change to zeros until it is written. So the
    /// transcript marks it with `?`, and it is then rewritten or discarded.
    fn free(&mut self, step: &Step, span: Span, rewritten: Span) -> String {
        let advise = |this: &Self, at, bytes, advice| {
            this.call(step, libc::SYS_madvise, [at, bytes, word(advice)])
        };
        let start = self.arena.base + span.start.0;
        let mut text = self.show(advise(self, start, span.length.0, libc::MADV_FREE)) + ", left";
        let sights = span
            .pages()
            .map(|page| arena::look(self.arena.address(page)));
        let sights: Vec<_> = sights.collect();
        // The kernel goes on past holes, and stops at the first mapping that refuses.
        let (mut freed, mut has_stopped): (PageSet, _) = (0, false);
        for (index, (page, sight)) in span.pages().zip(sights).enumerate() {
            let at = start + index * PAGE_BYTES;
            let answer = (!has_stopped).then(|| advise(self, at, PAGE_BYTES, libc::MADV_FREE));
            has_stopped = !matches!(answer, Some(Ok(_) | Err(libc::ENOMEM)));
            let is_freed = answer == Some(Ok(0));
            freed |= PageSet::from(is_freed) << page;
            text += &format!(" {}{sight}", if is_freed { "?" } else { "" });
        }
        freed &= !self.arena.store(rewritten.pages(), 0);
        for page in (0..ARENA_PAGES).filter(|page| freed >> page & 1 == 1) {
            let at = self.arena.address(page);
            advise(self, at, PAGE_BYTES, libc::MADV_DONTNEED)
                .expect("a freed page can be discarded");
        }
        text
    }

    fn advise_process(&self, step: &Step, span: Span, advice: i32) -> Answer {
        let opened = self.call(step, libc::SYS_pidfd_open, [std::process::id() as usize])?;
        // SAFETY: the descriptor is new.
        let this = unsafe { OwnedFd::from_raw_fd(opened.try_into().expect("a descriptor")) };
        let vector = [self.arena.base + span.start.0, span.length.0];
        let arguments = [
            word(this.as_raw_fd()),
            vector.as_ptr() as usize,
            1,
            word(advice),
        ];
        self.call(step, libc::SYS_process_madvise, arguments)
    }

    fn attach_segment(&self, step: &Step, span: Span, flags: Flags) -> Answer {
        // SAFETY: none of these touches memory that is in use. A segment that is marked for
        // removal cannot be left behind by a crash, and lives for as long as it is attached.
        unsafe {
            let segment = must(libc::shmget(libc::IPC_PRIVATE, span.length.0, 0o600));
            let anchor = libc::shmat(segment, std::ptr::null(), 0);
            must(libc::shmctl(segment, libc::IPC_RMID, std::ptr::null_mut()));
            let arguments = [word(segment), self.arena.base + span.start.0, word(flags.0)];
            let answer = self.call(step, libc::SYS_shmat, arguments);
            must(libc::shmdt(anchor));
            answer
        }
    }

    fn futex(&self, step: &Step, at: usize, operation: FutexOperation, is_private: bool) -> Answer {
        let private = if is_private {
            libc::FUTEX_PRIVATE_FLAG
        } else {
            0
        };
        let futex = |operation: i32, value: usize, fourth: usize, last: i32| {
            let arguments = [at, word(operation | private), value, fourth, at, word(last)];
            self.call(step, libc::SYS_futex, arguments)
        };
        let no_time = [0_usize; 2];
        let add_seven = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 7, libc::FUTEX_OP_CMP_EQ, 0);
        let lock = |operation| {
            futex(operation, 0, no_time.as_ptr() as usize, 0)?;
            futex(libc::FUTEX_UNLOCK_PI, 0, 0, 0)
        };
        match operation {
            FutexOperation::Wait => futex(libc::FUTEX_WAIT, 1, no_time.as_ptr() as usize, 0),
            FutexOperation::Wake => futex(libc::FUTEX_WAKE, 1, 0, 0),
            FutexOperation::Requeue => futex(libc::FUTEX_CMP_REQUEUE, 1, 1, 0),
            FutexOperation::WakeOp => futex(libc::FUTEX_WAKE_OP, 1, 1, add_seven),
            FutexOperation::LockPi => lock(libc::FUTEX_LOCK_PI),
            FutexOperation::TrylockPi => lock(libc::FUTEX_TRYLOCK_PI),
        }
    }
}
