//! The least that a fault can cost: a pager in another process, on the same processor, that makes
//! one read of the userfaultfd and one `UFFDIO_COPY` for each, and nothing else.

use std::env;
use std::hint::black_box;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hybridswap_linux::uffd::Uffd;
use hybridswap_workloads::page::{Content, PAGE_BYTES, Page};
use memmap2::{Advice, MmapMut};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::{self, Pid};

use crate::report::Unit::Decimal;
use crate::report::{Table, Values, label};

const PAGES: usize = 1 << 15;
const ROUNDS: usize = 5;
/// What a touch writes.
const MARK: u8 = 1;

#[derive(clap::Args)]
pub struct Options {
    /// Be the pager of the memory at this address, with its userfaultfd as standard input
    #[arg(long, hide = true)]
    serve: Option<usize>,
}

pub fn run(options: &Options) -> Result<()> {
    if let Some(start) = options.serve {
        return serve(start);
    }
    // The pager inherits this.
    let mut here = CpuSet::new();
    here.set(sched_getcpu()?)?;
    sched_setaffinity(Pid::from_raw(0), &here)?;

    let mut table = Table::new(
        "Microseconds for one fault. CPU time includes the pager's.",
        &["served by", "time", "CPU"],
    );
    let servers = [
        ("the kernel, with zeros", first_touches as fn() -> _),
        ("a minimal pager", paged_touches),
    ];
    for (name, touches) in servers {
        let costs: Vec<Cost> = (0..ROUNDS).map(|_| touches()).collect::<Result<_>>()?;
        let cell = |part: fn(&Cost) -> Duration| {
            let each = |cost| 1e6 * part(cost).as_secs_f64() / PAGES as f64;
            costs.iter().map(each).collect::<Values>().cell(Decimal)
        };
        table.row([label(name), cell(|cost| cost.time), cell(|cost| cost.cpu)]);
    }
    Ok(write!(io::stdout(), "{table}")?)
}

struct Cost {
    time: Duration,
    cpu: Duration,
}

/// Writes to each page, while the processes with these clocks work.
fn touch(memory: &mut [u8], clocks: &[ClockId]) -> Result<Cost> {
    let sum = |clocks: &[ClockId]| -> nix::Result<Duration> {
        clocks
            .iter()
            .map(|clock| clock.now().map(Duration::from))
            .sum()
    };
    let wall = [ClockId::CLOCK_MONOTONIC];
    let (time, cpu) = (sum(&wall)?, sum(clocks)?);
    for page in memory.chunks_mut(PAGE_BYTES) {
        page[0] = MARK;
        black_box(page);
    }
    Ok(Cost {
        time: sum(&wall)? - time,
        cpu: sum(clocks)? - cpu,
    })
}

fn small_pages() -> Result<MmapMut> {
    let memory = MmapMut::map_anon(PAGES * PAGE_BYTES)?;
    // A kernel without huge pages refuses this, and needs no telling.
    let _ = memory.advise(Advice::NoHugePage);
    Ok(memory)
}

fn first_touches() -> Result<Cost> {
    touch(&mut small_pages()?, &[ClockId::CLOCK_PROCESS_CPUTIME_ID])
}

fn paged_touches() -> Result<Cost> {
    let mut memory = small_pages()?;
    let descriptor = Uffd::create()
        .context("cannot make a userfaultfd\n  run: hybridswap doctor")?
        .as_fd()
        .try_clone_to_owned()?;
    // Only the pager keeps the descriptor, so that its failure cannot leave a fault waiting.
    let mut pager = Command::new(env::current_exe()?)
        .args(["floor", &format!("--serve={}", memory.as_ptr().addr())])
        .stdin(descriptor)
        .stdout(Stdio::piped())
        .spawn()?;
    let mut ready = pager.stdout.take().context("the pager has no output")?;
    ready
        .read_exact(&mut [0])
        .context("the pager did not start")?;

    let pager_clock = clock_getcpuclockid(Pid::from_raw(pager.id().cast_signed()))?;
    let cost = touch(
        &mut memory,
        &[ClockId::CLOCK_PROCESS_CPUTIME_ID, pager_clock],
    );
    pager.kill()?;
    pager.wait()?;
    let mut expected = served_page();
    expected[0] = MARK;
    ensure!(
        memory.chunks(PAGE_BYTES).all(|page| page == expected),
        "a page does not hold what the pager gave it"
    );
    cost
}

fn served_page() -> Page {
    let mut page = [0; PAGE_BYTES];
    Content::new(0, 0).write(&mut page);
    page
}

/// Runs until it is killed.
fn serve(start: usize) -> Result<()> {
    set_pdeathsig(Signal::SIGKILL)?;
    let uffd = Uffd::accept(io::stdin().as_fd().try_clone_to_owned()?, false)?;
    // `Uffd::read` never waits, so it would need a third system call that does.
    fcntl(&uffd, FcntlArg::F_SETFL(OFlag::empty()))?;
    uffd.register_missing(&(start..start + PAGES * PAGE_BYTES))?;
    let mut source = MmapMut::map_anon(PAGE_BYTES)?;
    source.copy_from_slice(&served_page());
    writeln!(io::stdout())?;
    loop {
        // A `struct uffd_msg`, whose third word is a fault's address.
        let mut message = [[0; 8]; 4];
        unistd::read(&uffd, message.as_flattened_mut())?;
        let address = usize::from_ne_bytes(message[2]);
        match uffd.copy(address..address + PAGE_BYTES, source.as_ptr().addr(), true) {
            // A fault that a signal interrupts is reported again.
            Ok(_) | Err(Errno::EEXIST) => {}
            Err(error) => return Err(error.into()),
        }
    }
}
