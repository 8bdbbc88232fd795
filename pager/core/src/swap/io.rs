//! The requests that the devices are working on.

use std::collections::BTreeMap;

use super::devices::Swap;
use crate::Nanos;
use crate::device::Direction;
use crate::host::{Host, Io};
use crate::ids::{Frame, IoId, Slot};

/// A transfer between consecutive slots and any frames, and what it is for.
pub(crate) struct Request<T> {
    pub direction: Direction,
    pub first_slot: Slot,
    pub frames: Vec<Frame>,
    pub purpose: T,
}

impl<T> Request<T> {
    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<T> {
        let slots = std::iter::successors(Some(self.first_slot), |slot| slot.offset(1));
        slots.take(self.frames.len())
    }
}

pub(crate) struct IoQueue<T> {
    /// Each with its start.
    in_flight: BTreeMap<IoId, (Request<T>, Nanos)>,
    submitted: u64,
}

impl<T> Default for IoQueue<T> {
    fn default() -> Self {
        Self {
            in_flight: BTreeMap::new(),
            submitted: 0,
        }
    }
}

impl<T> IoQueue<T> {
    pub fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// How many requests there have been.
    pub fn submitted(&self) -> u64 {
        self.submitted
    }

    pub fn requests(&self) -> impl Iterator<Item = &Request<T>> {
        self.in_flight.values().map(|(request, _)| request)
    }

    /// The purpose of each write that has this frame, and the frame's index there.
    pub fn writes_of(&mut self, frame: Frame) -> impl Iterator<Item = (&mut T, usize)> {
        let requests = self.in_flight.values_mut().map(|(request, _)| request);
        let writes = requests.filter(|request| request.direction == Direction::Write);
        writes.filter_map(move |request| {
            let index = request.frames.iter().position(|&own| own == frame)?;
            Some((&mut request.purpose, index))
        })
    }

    pub fn submit(
        &mut self,
        host: &mut impl Host,
        swap: &mut Swap,
        request: Request<T>,
        urgent: bool,
    ) {
        let (id, now) = (IoId(self.submitted), host.now());
        self.submitted += 1;
        host.submit(Io {
            id,
            device: request.first_slot.device(),
            direction: request.direction,
            first_slot: request.first_slot.index(),
            frames: &request.frames,
            urgent,
        });
        swap.begin_request(request.first_slot.device(), request.direction, now);
        self.in_flight.insert(id, (request, now));
    }

    /// Tells the request's device how it went.
    pub fn finish(
        &mut self,
        host: &mut impl Host,
        swap: &mut Swap,
        id: IoId,
        succeeded: bool,
    ) -> Request<T> {
        let (request, since) = self.in_flight.remove(&id).expect("a request ends once");
        let (device, pages) = (request.first_slot.device(), request.frames.len());
        swap.note_served(request.first_slot, request.direction, pages);
        swap.end_request(host, device, request.direction, pages, since, succeeded);
        request
    }
}
