//! Fills a heap, then grows memory that a pool cannot page or does not hear of, and checks both.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::FromRawFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, hint, thread};

use clap::{Parser, ValueEnum};
use hybridswap_workloads::page::{Content, PAGE_BYTES, Page};
use hybridswap_workloads::region::Region;
use hybridswap_workloads::syscall::{Route, must};
use hybridswap_workloads::{child, size};

const STEP_BYTES: usize = 1 << 20;
/// Long enough for a pool to take the program to be idle.
const REST: Duration = Duration::from_millis(500);

/// Prints its peak resident size in bytes. Exits 1 on a wrong byte.
#[derive(Parser)]
struct Options {
    #[arg(value_enum)]
    kind: Kind,
    #[arg(long, default_value = "4K", value_parser = size::parse)]
    heap: usize,
    /// How much grows after that
    #[arg(long, default_value = "4K", value_parser = size::parse)]
    by: usize,
    /// Bytes a second, for the kinds that grow in steps
    #[arg(long, default_value = "200M", value_parser = size::parse)]
    rate: usize,
    #[arg(long, default_value_t = 200)]
    processes: usize,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// A file on a tmpfs
    Tmpfs,
    /// A shared mapping
    Shared,
    /// Threads' stacks
    Stacks,
    /// A private mapping, for running outside a pool
    Private,
    /// A buffer that one system call fills, after a rest
    Read,
    /// The same, mapped by an inline system call
    ReadUnhooked,
    /// Processes that all live at once
    Processes,
    /// One of those, which writes a byte and waits for the end of standard input
    Member,
}

impl Options {
    fn in_steps(&self, mut step: impl FnMut(usize)) {
        let start = Instant::now();
        for index in 0..self.by / STEP_BYTES {
            let due = Duration::from_secs_f64((index * STEP_BYTES) as f64 / self.rate as f64);
            thread::sleep(due.saturating_sub(start.elapsed()));
            step(index);
        }
    }

    /// Calls `check` while all that has grown is still there.
    fn grow(&self, check: impl FnOnce()) -> io::Result<()> {
        let pages = self.by / PAGE_BYTES;
        match self.kind {
            Kind::Tmpfs => return self.grow_file(check),
            Kind::Shared => self.grow_mapping(Region::shared(pages), check),
            Kind::Private => self.grow_mapping(Region::new(pages), check),
            Kind::Stacks => self.grow_stacks(check),
            Kind::Read => return read_into(Region::new(pages), check),
            Kind::ReadUnhooked => return read_into(Region::by(Route::Inline, pages), check),
            Kind::Processes => return self.grow_processes(check),
            Kind::Member => {
                io::stdout().write_all(b"\n")?;
                io::stdin().read_to_end(&mut Vec::new())?;
                check();
            }
        }
        Ok(())
    }

    fn grow_file(&self, check: impl FnOnce()) -> io::Result<()> {
        // SAFETY: the name ends in a zero byte, and nothing else owns the new descriptor.
        let mut file = unsafe { File::from_raw_fd(must(libc::memfd_create(c"grown".as_ptr(), 0))) };
        let (bytes, mut result) = (vec![1; STEP_BYTES], Ok(()));
        self.in_steps(|_| {
            if result.is_ok() {
                result = file.write_all(&bytes);
            }
        });
        check();
        result
    }

    fn grow_mapping(&self, mut region: Region, check: impl FnOnce()) {
        const PAGES: usize = STEP_BYTES / PAGE_BYTES;
        self.in_steps(|index| fill(&mut region[index * PAGES..][..PAGES]));
        check();
        region.chunks_exact(PAGES).for_each(verify);
    }

    fn grow_stacks(&self, check: impl FnOnce()) {
        self.in_steps(|_| {
            let (done, wait) = std::sync::mpsc::channel();
            thread::spawn(move || {
                let mut pages = [[0; PAGE_BYTES]; STEP_BYTES / PAGE_BYTES];
                fill(hint::black_box(&mut pages));
                done.send(()).expect("the main thread waits");
                loop {
                    thread::park();
                }
            });
            wait.recv().expect("the thread fills its stack");
        });
        check();
    }

    fn grow_processes(&self, check: impl FnOnce()) -> io::Result<()> {
        let ((release, releaser), (mut news, teller)) = (io::pipe()?, io::pipe()?);
        let heap = (self.by / self.processes).to_string();
        let start = |_| {
            Command::new(env::current_exe()?)
                .args(["member", "--heap", &heap])
                .stdin(Stdio::from(release.try_clone()?))
                .stdout(teller.try_clone()?)
                .spawn()
        };
        let members: Vec<_> = (0..self.processes).map(start).collect::<Result<_, _>>()?;
        news.read_exact(&mut vec![0; self.processes])?;
        check();
        drop(releaser);
        for mut member in members {
            let status = member.wait()?;
            assert!(status.success(), "a process ended with {status}");
        }
        Ok(())
    }
}

fn read_into(mut region: Region, check: impl FnOnce()) -> io::Result<()> {
    let mut zeros = File::open("/dev/zero")?;
    thread::sleep(REST);
    zeros.read_exact(region.as_flattened_mut())?;
    check();
    Ok(())
}

fn fill(pages: &mut [Page]) {
    let version = std::process::id().into();
    for (number, page) in pages.iter_mut().enumerate() {
        Content::new(number, version).write(page);
    }
}

fn verify(pages: &[Page]) {
    let version = std::process::id().into();
    for (number, page) in pages.iter().enumerate() {
        if let Err(mismatch) = Content::new(number, version).check(page) {
            panic!("page {number}: {mismatch}");
        }
    }
}

fn main() -> io::Result<()> {
    child::exit_on_panic();
    let options = Options::parse();
    let mut heap = Region::new(options.heap / PAGE_BYTES);
    fill(&mut heap);
    options.grow(|| verify(&heap))?;
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib = peak.and_then(|peak| peak.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    println!("{}", kib.expect("a process has a peak") << 10);
    Ok(())
}
