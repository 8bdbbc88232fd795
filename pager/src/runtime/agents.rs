//! When agents end. One is a process of its own, and keeps its program's memory alive until then.

use hybridswap_core::Nanos;
use hybridswap_core::host::Host;
use hybridswap_core::ids::ProcessId;
use hybridswap_linux::process::PidFd;
use hybridswap_shim::abi::Order;

use super::space::{Agent, Space};
use super::{Pager, SECOND};

/// Whoever kills an agent usually kills its program too, which has ended after this long.
const PATIENCE: Nanos = SECOND;

/// A program whose agent was killed.
pub struct Abandoned {
    pub pid: u32,
    since: Nanos,
}

impl Pager {
    /// A take that the agent has heard of still ends in the ordinary way.
    pub(super) fn dismiss_agent(&mut self, id: ProcessId) {
        self.forbid_pairing(id);
        self.cancel_waiting_take(id);
        self.core.hold_takes(id, true);
        if let Some(agent) = self.host.spaces.agent(id)
            && agent.ward.take().is_some()
        {
            agent.shared.is_closed.set(true);
            // One that is a thread has ended with its program, as has one that cannot be reached.
            if agent.own_pid != agent.pid {
                let _ = agent.channel.send(&[Order::Leave as u8], &[]);
            }
        }
    }

    pub(super) fn dismiss_agents(&mut self, is_over: impl Fn(&Agent) -> bool) {
        let is_over = |space: &Space| space.agent.as_ref().is_some_and(&is_over);
        for id in self.host.spaces.ids_where(is_over) {
            self.dismiss_agent(id);
        }
    }

    /// Finds the programs that have executed one which does not join the pool.
    pub(super) fn dismiss_agents_left_behind(&mut self) {
        let agents = self.host.spaces.agents();
        let left = agents.filter_map(|agent| {
            let has_left = agent.shared.departure.is_over() || agent.gauge.has_left(agent.own_pid);
            has_left.then_some(agent.own_pid)
        });
        let left: Vec<_> = left.collect();
        if !left.is_empty() {
            self.dismiss_agents(|agent| left.contains(&agent.own_pid));
        }
    }

    /// For one that cannot hear an order.
    pub(super) fn kill_agent(&mut self, id: ProcessId) {
        if let Some(agent) = self.host.spaces.agent(id) {
            let _ = PidFd::open(agent.own_pid).and_then(|agent| agent.kill());
        }
    }

    /// A child of `vfork` may still use the memory.
    pub(super) fn lose_agent(&mut self, id: ProcessId) {
        self.forbid_pairing(id);
        self.cancel_waiting_take(id);
        self.forks.cancel(id);
        self.core.expect_fork(id, false);
        self.core.hold_takes(id, true);
        let (now, space) = (self.host.now(), &mut self.host.spaces[id]);
        let unasked = space
            .agent
            .take()
            .filter(|agent| agent.ward.is_some() && agent.own_pid != agent.pid);
        space.abandoned = unasked.map(|agent| Abandoned {
            pid: agent.pid,
            since: now,
        });
        // Some pages of the take may have left, and nobody can say which. An abandoned program
        // waits in that take until it is stopped with the cause.
        if space.take.is_some() && space.abandoned.is_none() {
            self.doom(id);
        }
        self.read_messages(id);
        self.ending.expect_departure(now);
        self.remove_if_gone(id);
    }

    /// Stops a program that has outlived its agent, as nothing can hold it to the budget.
    pub(super) fn stop_if_abandoned(&mut self, now: Nanos, id: ProcessId) {
        let abandoned = self.host.spaces[id].abandoned.as_ref();
        if abandoned.is_some_and(|it| now >= it.since + PATIENCE) {
            let cause = "its agent was killed\n  \
                         leave the processes named hswap-agent alone: each ends with its program";
            self.stop_space(id, cause);
        }
    }
}
