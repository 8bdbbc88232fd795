//! `hybridswap run`.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;

use clap::{ArgMatches, Args, ValueHint};
use hybridswap_core::stats::Stats;
use hybridswap_linux::launch;
use hybridswap_protocol::text::summary;
use hybridswap_protocol::{ClientError, Pool, PoolName, parse_bound};
use nix::errno::Errno;
use nix::libc::SIGKILL;
use nix::sys::signal::kill;
use nix::unistd::{Pid, dup2_stdin, dup2_stdout};

use super::choice::PoolChoice;
use super::failure::{Failure, OWN_FAILURE, Outcome};
use super::kills::Kills;
use super::log::say;
use super::output::{Output, Report};
use crate::launch::private::{self, PrivatePool};
use crate::launch::{Program, Supervisor, has_descendants, shim};

const PAGER_KILLED: &str = "the kernel killed the pager for lack of memory, and any program that \
    it paged was stopped\n  raise the limit, or put less in it that cannot be paged";

/// Run a command and its descendants within a memory budget
///
/// Signals, the terminal and the standard streams are passed through. The exit status is the
/// command's, 128+N if signal N ended it, 125 if hybridswap failed, 126 if the command cannot be
/// executed, and 127 if it was not found.
#[derive(Args)]
pub struct Run {
    /// The most of its time that each program may stall, such as 70%
    #[arg(long, env = "HYBRIDSWAP_QOS", value_name = "BOUND")]
    #[arg(value_parser = parse_bound, allow_hyphen_values = true)]
    qos: Option<f64>,

    #[command(flatten)]
    output: Output,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    #[command(flatten)]
    choice: PoolChoice,
}

/// A command that has ended.
struct Finished {
    status: ExitStatus,
    /// An error if the pool ended first.
    stats: Result<Stats, ClientError>,
    report: Option<Report>,
}

impl Run {
    pub fn execute(self, matches: &ArgMatches) -> Outcome {
        let named = self.choice.pool_to_join(matches)?;
        let name = &self.command[0];
        let program = Program::find(name, &self.command[1..])
            .map_err(|error| Failure::cannot_start(name, &error))?;
        let shim = shim::install()?;
        match named {
            Some(pool) => self.in_named_pool(&program, &shim, pool),
            None => self.in_private_pool(&program, &shim),
        }
    }

    fn in_named_pool(&self, program: &Program<'_>, shim: &Path, name: &PoolName) -> Outcome {
        let kills = Kills::from_now();
        let finished = self.job(program, shim, &Pool::joinable(name)?)?;
        let stats = match finished.stats {
            Err(ClientError::Ended(_))
                if finished.status.signal() == Some(SIGKILL) && kills.count() > 0 =>
            {
                return Err(Failure::new(PAGER_KILLED.to_owned()));
            }
            Err(ClientError::Ended(_)) if finished.status.signal() == Some(SIGKILL) => {
                return Err(Failure::new(format!(
                    "the pager of pool {name} ended, so its programs were stopped\n  \
                     see what hybridswap serve printed, and start it again"
                )));
            }
            Err(ClientError::Ended(_)) if finished.report.is_none() => {
                self.output
                    .notice(&format!("pool {name} has ended, so there is no summary"));
                return Ok(shell_status(finished.status));
            }
            stats => kills.add_to(stats?),
        };
        // The pager has logged this, but not where this user looks.
        stats.failure.iter().for_each(|failure| say(failure));
        self.conclude(finished.status, &stats, finished.report)
    }

    fn in_private_pool(&self, program: &Program<'_>, shim: &Path) -> Outcome {
        let kills = Kills::from_now();
        let mut private = PrivatePool::start(&self.choice.options)?;
        let testament = std::mem::take(&mut private.testament);
        private
            .notices
            .iter()
            .for_each(|notice| self.output.notice(notice));
        let finished = match self.job(program, shim, &private.pool) {
            Ok(finished) => finished,
            Err(failure) => return private.finish().map_err(Failure::from).and(Err(failure)),
        };
        let stats = match private.pool.status() {
            Ok(stats) if has_descendants() || has_programs(&stats) => {
                private.linger();
                self.output
                    .notice("the pool stays for the programs that are still running");
                stats
            }
            // Unlike the job's figures, the pool's last ones count all that reached the devices.
            _ => match private.finish() {
                Err(private::Error::Died) if kills.count() > 0 => {
                    say(PAGER_KILLED);
                    Stats {
                        failure: Some(PAGER_KILLED.to_owned()),
                        ..testament.read().unwrap_or_default()
                    }
                }
                stats => stats?,
            },
        };
        let stats = kills.add_to(stats);
        let bound = stats.bound.or(self.qos);
        self.conclude(finished.status, &Stats { bound, ..stats }, finished.report)
    }

    fn job(&self, program: &Program<'_>, shim: &Path, pool: &Pool) -> Result<Finished, Failure> {
        let report = self.output.open_report()?;
        let job = pool.open_job(self.qos)?;
        let command = program.paged(shim, &pool.address.join_token(job));
        program.warn_if_unpageable();
        let status = Supervisor::spawn(command)
            .map_err(|error| Failure::cannot_start(&self.command[0], &error))
            .and_then(|supervisor| {
                let_go_of_streams();
                // Failing at this is no reason to leave the command without its parent.
                let _ = launch::close_inherited_descriptors();
                Ok(supervisor.wait()?)
            });
        Ok(Finished {
            stats: pool.close_job(job),
            status: status?,
            report,
        })
    }

    fn conclude(&self, status: ExitStatus, stats: &Stats, report: Option<Report>) -> Outcome {
        self.output.notice(&summary(stats));
        if let Some(report) = report {
            report.write(stats)?;
        }
        Ok(match stats.failure {
            Some(_) => OWN_FAILURE,
            None => shell_status(status),
        })
    }
}

/// Others may have joined by the pool's name. It may also still list a program that just ended.
fn has_programs(stats: &Stats) -> bool {
    let is_alive = |pid: u32| kill(Pid::from_raw(pid.cast_signed()), None) != Err(Errno::ESRCH);
    stats.processes.iter().any(|process| is_alive(process.pid))
}

pub fn shell_status(status: ExitStatus) -> u8 {
    let number = status.code().or(status.signal().map(|signal| 128 + signal));
    number
        .and_then(|number| number.try_into().ok())
        .unwrap_or(OWN_FAILURE)
}

/// When the command closes its input or output, the other end of a pipe should see that at once.
pub fn let_go_of_streams() {
    if let Ok(null) = File::options().read(true).write(true).open("/dev/null") {
        let _ = dup2_stdin(&null).and(dup2_stdout(&null));
    }
}
