//! Tells the core's load control what the programs are doing.

use std::time::Duration;

use hybridswap_core::ids::ProcessId;
use hybridswap_core::{Activity, Nanos, Observer};
use hybridswap_linux::process;

use super::space::Spaces;

fn nanos(time: Duration) -> Nanos {
    time.as_nanos().try_into().unwrap_or(Nanos::MAX)
}

impl Observer for Spaces {
    fn activity(&mut self, process: ProcessId) -> Option<Activity> {
        let gauge = &self.agent(process)?.gauge;
        Some(Activity {
            ran: nanos(gauge.clock.read().ok()?),
            in_own_code: nanos(gauge.clock.read_user_time().ok()?),
            // The watch keeps this fresh for a program that runs.
            is_runnable: gauge.status.is_runnable,
        })
    }

    fn may_have_clients(&mut self, process: ProcessId) -> bool {
        (self.agent(process)).is_none_or(|agent| process::may_have_sockets(agent.pid))
    }
}
