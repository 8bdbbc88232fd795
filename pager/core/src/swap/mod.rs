//! The swap devices as the core sees them: their logs of slots, their speed and health, the
//! requests in flight, and the limit on writes.

mod devices;
mod health;
mod io;
mod limit;
mod members;
mod meter;
mod slots;
mod stretches;

pub(crate) use devices::Swap;
pub(crate) use io::{IoQueue, Request};
pub(crate) use limit::WriteLimit;
pub(crate) use meter::Meter;
