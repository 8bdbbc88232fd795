//! A traced thread has executed a program, which has yet to run its first instruction.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::rc::Rc;

use hybridswap_linux::ptrace::{Memory, Thread};
use hybridswap_protocol::text::printable;
use hybridswap_protocol::{JOIN_VARIABLE, JobKey};
use hybridswap_shim::abi::PAGE;
use hybridswap_shim::executable::{self, Kind, VALGRIND_VARIABLE};
use hybridswap_shim::traps;
use nix::errno::Errno;
use nix::libc::{AT_EXECFN, AT_SECURE, AT_SYSINFO_EHDR};
use nix::unistd::geteuid;

use super::tracee::{Plan, Tracee, Visit};
use super::{Tracer, status_of};
use crate::launch::{kind_of, shim};

const ADOPTED_VARIABLE: &str = "HYBRIDSWAP_ADOPTED";

/// What the kernel has put on a new program's stack.
struct Start {
    address: usize,
    bytes: Vec<u8>,
}

impl Start {
    fn read(memory: &Memory, address: usize) -> Self {
        /// More than the kernel lets the arguments and the environment take.
        const MOST_BYTES: usize = 8 << 20;
        let (mut bytes, mut page) = (Vec::new(), [0; PAGE]);
        loop {
            let next = address + bytes.len();
            let part = &mut page[next % PAGE..];
            if bytes.len() > MOST_BYTES || memory.read(next, part).is_err() {
                return Self { address, bytes };
            }
            bytes.extend(&*part);
        }
    }

    /// From the environment's first entry on.
    fn words(&self) -> impl Iterator<Item = usize> {
        let (words, _) = self.bytes.as_chunks();
        let mut words = words.iter().copied().map(usize::from_ne_bytes);
        let arguments = words.next().unwrap_or(0);
        words.skip(arguments.saturating_add(1))
    }

    fn string(&self, address: usize) -> &[u8] {
        let rest = self.bytes.get(address.wrapping_sub(self.address)..);
        let mut strings = rest.unwrap_or_default().split(|&byte| byte == 0);
        strings.next().unwrap_or_default()
    }

    /// A variable's value, and its address.
    fn variable(&self, name: &str) -> Option<(&[u8], usize)> {
        self.words()
            .take_while(|&entry| entry != 0)
            .find_map(|entry| {
                let value = self.string(entry).strip_prefix(name.as_bytes())?;
                Some((value.strip_prefix(b"=")?, entry + name.len() + 1))
            })
    }

    /// An entry of the auxiliary vector, or 0.
    fn fact(&self, wanted: u64) -> usize {
        let mut words = self.words().skip_while(|&entry| entry != 0).skip(1);
        let pairs = std::iter::from_fn(|| words.next().zip(words.next()));
        let mut pairs = pairs.take_while(|&(kind, _)| kind != 0);
        pairs
            .find(|&(kind, _)| kind as u64 == wanted)
            .map_or(0, |(_, value)| value)
    }
}

/// Whether the thread's agent could not reach the pool, or would not trust it.
pub fn is_secluded(thread: Thread) -> bool {
    let differs = |kind| {
        let of = |who: &str| fs::read_link(format!("/proc/{who}/ns/{kind}")).ok();
        of(&thread.0.to_string()).is_some_and(|theirs| Some(theirs) != of("self"))
    };
    let user = || {
        status_of(thread.0, "Uid")?
            .split_whitespace()
            .nth(1)?
            .parse()
            .ok()
    };
    differs("net") || (differs("user") && user() != Some(geteuid().as_raw()))
}

impl Tracer {
    pub(super) fn follow_exec(&mut self, thread: Thread) -> nix::Result<()> {
        let former = Thread(thread.message()?.try_into().map_err(|_| Errno::ESRCH)?);
        let before = self.tracees.remove(&former).ok_or(Errno::ESRCH)?;
        // It has taken the place of the first thread, whose end is not reported.
        self.forget(thread);
        let tracee = Tracee {
            has_filter: before.has_filter,
            is_barred: before.is_barred,
            ..Tracee::new(thread.0, None)
        };
        self.tracees.insert(thread, tracee);
        let is_followed = match self.enter_program(thread, &before) {
            Ok(is_followed) => is_followed,
            Err(error) => {
                thread.registers()?;
                let name = printable(&hybridswap_linux::process::name(thread.0));
                tracing::warn!("{name} runs unpaged, since the shim cannot be put in: {error}");
                false
            }
        };
        let tracee = self.tracee(thread)?;
        if !is_followed && !tracee.has_filter {
            tracee.plan = Plan::Leave;
        }
        self.resume(thread, 0)
    }

    /// A preloaded shim sees to it that the variable is there, and the injected one does not.
    fn job_of(&self, start: &Start, before: &Tracee) -> Option<JobKey> {
        let Some((token, _)) = start.variable(JOIN_VARIABLE) else {
            return before.job.filter(|_| before.image.is_some());
        };
        let (pool, key) = str::from_utf8(token).ok()?.split_once(':')?;
        let key = u64::from_str_radix(key, 16).ok();
        key.filter(|_| pool == self.pool.to_string()).map(JobKey)
    }

    /// Returns whether the shim has been put in.
    fn enter_program(&mut self, thread: Thread, before: &Tracee) -> io::Result<bool> {
        let (registers, memory) = (thread.registers()?, Memory::of(thread));
        let warn = |reason| {
            // A preloaded shim has said so itself.
            if before.image.is_some() && before.job.is_some() {
                let name = printable(&hybridswap_linux::process::name(thread.0));
                tracing::warn!("{name} runs unpaged, since it is {reason}");
            }
            Ok(false)
        };
        if !registers.is_64_bit() {
            return warn("built for another architecture");
        }
        let start = Start::read(&memory, registers.stack());
        if start.fact(AT_EXECFN) == 0 {
            return Err(io::Error::other("the pager may not read its memory"));
        }
        let Some(job) = self.job_of(&start, before) else {
            return Ok(false);
        };
        let name = start.string(start.fact(AT_EXECFN));
        let kind = match kind_of(Path::new(&format!("/proc/{}/exe", thread.0))) {
            Some(Kind::Static) if executable::is_loader(name) => Some(Kind::Ordinary),
            kind => kind,
        };
        let (preloads, place) = start.variable("LD_PRELOAD").unwrap_or_default();
        let hide_shim = || {
            let mut others = shim::without_shims(preloads)
                .join(OsStr::new(":"))
                .into_encoded_bytes();
            others.resize(preloads.len(), 0);
            memory.write(place, &others)
        };
        if start.fact(AT_SECURE) != 0 {
            return warn("set-uid or set-gid");
        } else if start.variable(VALGRIND_VARIABLE).is_some() {
            return Ok(false);
        } else if before.is_barred {
            hide_shim()?;
            return warn("under a seccomp filter that would kill it for joining");
        }
        self.tracee(thread)?.job = Some(job);
        let sees = |shim: &OsStr| {
            let root = format!("/proc/{}/root", thread.0).into_bytes();
            Path::new(OsStr::from_bytes(&[&root, shim.as_bytes()].concat())).exists()
        };
        if kind == Some(Kind::Ordinary)
            && before.adopted == 0
            && start.variable(JOIN_VARIABLE).is_some()
            && shim::find_shim(preloads).is_some_and(sees)
            && !is_secluded(thread)
        {
            return Ok(false);
        }
        // A static program passes the variable on, to those that can use it.
        if kind != Some(Kind::Static) {
            hide_shim()?;
        }
        let adopted = start.variable(ADOPTED_VARIABLE).and_then(|(text, _)| {
            str::from_utf8(text)
                .ok()?
                .parse::<usize>()
                .ok()?
                .checked_add(1)
        });
        let adopted = Some(before.adopted).filter(|&it| it != 0).or(adopted);
        self.run_to_call(thread, 1)?;
        let image = Rc::new(self.load(thread, &memory, start.fact(AT_SYSINFO_EHDR))?);
        let ((text, token), (notepad, _)) = (self.briefing(job, name), image.notepad());
        memory.write(notepad, &text)?;
        let stack = (Rc::clone(&image), image.take_stack().unwrap_or(0));
        let call = (
            traps::START,
            [notepad, token, adopted.unwrap_or(0), 0, 0, 0],
        );
        let visit = Visit::begin(thread, stack, thread.registers()?.returning(0), call)?;
        let tracee = self.tracee(thread)?;
        (tracee.image, tracee.visit) = (Some(image), Some(visit));
        Ok(true)
    }
}
