//! `hybridswap attach` and `hybridswap detach`. The pager does the work, so that killing either
//! command never leaves it half done.

use clap::builder::BoolishValueParser;
use clap::{ArgMatches, Args};
use hybridswap_protocol::{JobKey, Pool, parse_bound};
use hybridswap_shim::petition::Wish;

use super::choice::PoolChoice;
use super::failure::{Failure, Outcome};
use super::log::say;
use super::target::Target;
use crate::launch::private::PrivatePool;

/// Bring a running process into a pool, and shrink it to the budget
///
/// The command returns once the process has joined. A pool that it makes lasts as long as the
/// process and its forks. It needs the right to trace the process.
#[derive(Args)]
pub struct Attach {
    /// The most of its time that the process may stall, such as 70%
    #[arg(long, env = "HYBRIDSWAP_QOS", value_name = "BOUND")]
    #[arg(value_parser = parse_bound, allow_hyphen_values = true)]
    qos: Option<f64>,

    #[command(flatten)]
    process: Process,

    #[command(flatten)]
    choice: PoolChoice,
}

/// Give a paged process all its pages back, and let it go on without its pool
///
/// It refuses if the process's cgroup or the machine has no room for them.
#[derive(Args)]
pub struct Detach {
    #[command(flatten)]
    process: Process,
}

#[derive(Args)]
struct Process {
    /// Print only warnings and errors
    #[arg(long, short, env = "HYBRIDSWAP_QUIET", value_parser = BoolishValueParser::new())]
    quiet: bool,

    /// The process's id
    pid: u32,
}

impl Process {
    fn notice(&self, message: &str) {
        if !self.quiet {
            say(message);
        }
    }
}

impl Attach {
    pub fn execute(self, matches: &ArgMatches) -> Outcome {
        let named = self.choice.pool_to_join(matches)?;
        let target = Target::find(self.process.pid, "attach")?;
        if target.pid == std::process::id() {
            return Err(target.failure("it is this command\n  name another process"));
        }
        let proof = target.memory()?;
        let (pool, private) = match named {
            Some(name) => (Pool::joinable(name)?, None),
            None => {
                let private = PrivatePool::start(&self.choice.options)?;
                private
                    .notices
                    .iter()
                    .for_each(|it| self.process.notice(it));
                (private.pool.clone(), Some(private))
            }
        };
        let job = pool.open_job(self.qos)?;
        let join = || -> Result<_, Failure> {
            let door = target.ask(&pool, (Wish::Attach, job), Some(&proof))?;
            target.answer(&door)?;
            // Until now the pool would have ended with this command.
            private.into_iter().for_each(PrivatePool::linger);
            door.send(&[0], &[])?;
            target.answer(&door)
        };
        let joined = join();
        let _ = pool.close_job(job);
        joined?;
        let (title, name) = (&target.title, &pool.address.name);
        self.process
            .notice(&format!("{title} has joined pool {name}"));
        Ok(0)
    }
}

impl Detach {
    pub fn execute(self) -> Outcome {
        let target = Target::find(self.process.pid, "detach")?;
        let pool = target.pool()?;
        target.answer(&target.ask(&pool, (Wish::Detach, JobKey(0)), None)?)?;
        let (title, name) = (&target.title, &pool.address.name);
        self.process
            .notice(&format!("{title} has left pool {name}"));
        Ok(0)
    }
}
