//! One device's queues.
//!
//! What the kernel has been given cannot be overtaken. So urgent requests go to it at once, while
//! other reads and other writes each have a window: enough to keep the device busy, and no more.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use hybridswap_core::device::Direction;
use hybridswap_linux::arena::Arena;
use hybridswap_linux::transfer::Transfer;

use super::Request;
use super::backend::Backend;
use super::ledger::{Ledger, Ticket};
use super::outage::Outage;
use super::space::Space;
use super::staging::{STAGED_PIECE_PAGES, Staged, Staging};
use crate::Storage;
use crate::device::Device;

const PIECE_PAGES: u32 = 256;
const WINDOW_PAGES: u32 = 512;
const WINDOW_PIECES: usize = 16;

/// A lane's queues, in the order in which they are served.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Urgent,
    Read,
    Write,
}

/// The part of a request that goes to the kernel as one transfer.
pub(super) struct Piece {
    pub device: usize,
    ticket: Ticket,
    class: Class,
    pages: u32,
    staged: Option<Staged>,
    failing_since: Option<Instant>,
}

struct Waiting {
    ticket: Ticket,
    request: Request,
    /// The slots that no piece has taken yet.
    slots: Range<u32>,
    needs_staging: bool,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    /// The request of each piece that the kernel has.
    running: Vec<Ticket>,
    running_pages: u32,
}

pub(super) struct Lane {
    number: usize,
    name: String,
    device: Device,
    arena: Arc<Arena>,
    queues: [Queue; 3],
    space: Space,
    staging: Staging,
    outage: Outage<Piece>,
    /// Pieces that were reported as timed out. While the kernel has any, one might still land on
    /// a slot that was used again, so the device takes no requests.
    abandoned: usize,
}

impl Lane {
    pub fn new(storage: &Storage, number: usize, arena: &Arc<Arena>, staging: Staging) -> Self {
        let device = storage.members[number].device.clone();
        Self {
            number,
            name: storage.name(number).to_owned(),
            arena: Arc::clone(arena),
            queues: Default::default(),
            space: Space::new(device.clone(), storage.options().trim_delay),
            staging,
            outage: Outage::new(storage.outage_limit(number)),
            abandoned: 0,
            device,
        }
    }

    /// The request's slots must exist.
    pub fn enqueue(&mut self, ticket: Ticket, request: Request) {
        let pages = u32::try_from(request.frames.len()).expect("no more than the slots");
        let slots = request.first_slot..request.first_slot + pages;
        if request.direction == Direction::Write {
            self.space.will_write(slots.clone());
        }
        let class = match request.direction {
            _ if request.urgent => Class::Urgent,
            Direction::Read => Class::Read,
            Direction::Write => Class::Write,
        };
        let waiting = Waiting {
            needs_staging: self.staging.is_needed(&self.arena, &request.frames),
            ticket,
            request,
            slots,
        };
        self.queues[class as usize].waiting.push_back(waiting);
    }

    pub fn trim(&mut self, slots: Range<u32>) {
        self.staging.forget(slots.clone());
        self.space.trim(slots);
    }

    /// Starts whatever there is room for.
    pub fn dispatch(&mut self, backend: &mut Backend<Piece>, ledger: &mut Ledger) {
        if self.outage.is_too_long() {
            self.give_up(ledger);
        }
        while let Some(piece) = self.outage.take_due() {
            let staged = piece.staged.as_ref().expect("remote pieces are staged");
            let transfer = self.staging.transfer(&self.device, staged);
            backend.push(piece, transfer);
        }
        self.space.tend();
        for class in [Class::Urgent, Class::Read, Class::Write] {
            while let Some(slots) = self.next_piece(class) {
                self.start(class, slots, backend, ledger);
            }
        }
        let idle = |queue: &Queue| queue.running.is_empty() && queue.waiting.is_empty();
        self.outage.watch(!self.queues.iter().all(idle));
    }

    /// Takes a piece back from the kernel.
    pub fn finish(&mut self, mut piece: Piece, mut result: io::Result<()>, ledger: &mut Ledger) {
        if self.abandoned > 0 {
            self.abandoned -= 1;
            if let Some(staged) = piece.staged {
                self.staging.recycle(staged);
            }
            return;
        }
        if let Err(error) = &result
            && self
                .outage
                .may_pass(error, *piece.failing_since.get_or_insert_with(Instant::now))
        {
            return self.outage.postpone(piece);
        }
        self.outage.restart_clock();
        let queue = &mut self.queues[piece.class as usize];
        let index = queue
            .running
            .iter()
            .position(|ticket| ticket.0 == piece.ticket.0);
        queue
            .running
            .swap_remove(index.expect("the piece is running"));
        queue.running_pages -= piece.pages;
        if let Some(staged) = piece.staged {
            result = self.staging.finish(staged, result, &self.arena);
        }
        ledger.settle(piece.ticket, result);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.outage
            .deadline()
            .into_iter()
            .chain(self.space.deadline())
            .min()
    }

    /// Forgets all work that has not begun.
    pub fn close(&mut self) {
        self.queues
            .iter_mut()
            .for_each(|queue| queue.waiting.clear());
        self.space.close();
        self.outage.close();
    }

    /// Whether the kernel is still working on the device for us.
    pub fn is_busy(&self) -> bool {
        self.abandoned > 0
            || self.space.is_discarding()
            || self.queues.iter().any(|queue| !queue.running.is_empty())
    }

    /// The slots of a queue's next piece, if it may start now.
    fn next_piece(&self, class: Class) -> Option<Range<u32>> {
        let queue = &self.queues[class as usize];
        let Waiting {
            request,
            slots,
            needs_staging,
            ..
        } = queue.waiting.front()?;
        if self.abandoned > 0 {
            return Some(slots.clone());
        }
        let most = if *needs_staging {
            STAGED_PIECE_PAGES
        } else {
            PIECE_PAGES
        };
        let slots = slots.start..slots.end.min(slots.start + most);
        let in_window = queue.running.len() < WINDOW_PIECES
            && (class == Class::Urgent || queue.running_pages < WINDOW_PAGES);
        let has_buffers = !needs_staging || self.staging.has_room(slots.len(), request.urgent);
        let held = request.direction == Direction::Write && self.space.holds_up(&slots);
        (in_window && !held && has_buffers).then_some(slots)
    }

    fn start(
        &mut self,
        class: Class,
        slots: Range<u32>,
        backend: &mut Backend<Piece>,
        ledger: &mut Ledger,
    ) {
        let prepared = self.prepare(class, slots.clone());
        let queue = &mut self.queues[class as usize];
        let waiting = &mut queue.waiting[0];
        let ticket = waiting.ticket;
        waiting.slots.start = slots.end;
        // The last piece inherits the part that stood for the waiting request.
        if waiting.slots.is_empty() {
            queue.waiting.pop_front();
        } else {
            ledger.add_part(ticket);
        }
        match prepared {
            Ok((transfer, staged)) => {
                let (device, pages) = (self.number, slots.end - slots.start);
                queue.running.push(ticket);
                queue.running_pages += pages;
                backend.push(
                    Piece {
                        device,
                        ticket,
                        class,
                        pages,
                        staged,
                        failing_since: None,
                    },
                    transfer,
                );
            }
            Err(error) => ledger.settle(ticket, Err(error)),
        }
    }

    fn prepare(
        &mut self,
        class: Class,
        slots: Range<u32>,
    ) -> io::Result<(Transfer, Option<Staged>)> {
        if self.abandoned > 0 {
            return Err(self.outage.error());
        }
        let Waiting {
            request,
            needs_staging,
            ..
        } = &self.queues[class as usize].waiting[0];
        let frames = &request.frames[(slots.start - request.first_slot) as usize..][..slots.len()];
        let (direction, offset) = (request.direction, self.device.offset(slots.start));
        if *needs_staging {
            let staged = self
                .staging
                .stage(direction, slots.start, &self.arena, frames)?;
            Ok((self.staging.transfer(&self.device, &staged), Some(staged)))
        } else {
            let transfer = self
                .device
                .transfer(direction, offset, &self.arena, frames)?;
            Ok((transfer, None))
        }
    }

    /// Fails every request. The kernel holds only staging buffers, so their frames are free.
    fn give_up(&mut self, ledger: &mut Ledger) {
        tracing::warn!("{}: {}", self.name, self.outage.error());
        self.outage.restart_clock();
        for queue in std::mem::take(&mut self.queues) {
            self.abandoned += queue.running.len();
            let waiting = queue.waiting.iter().map(|waiting| waiting.ticket);
            for ticket in waiting.chain(queue.running) {
                ledger.settle(ticket, Err(self.outage.error()));
            }
        }
    }
}
