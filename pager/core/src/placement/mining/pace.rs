//! Cuts a long computation into slices, without a thread.
//!
//! The computation is an `async` function that counts its steps. It waits for nothing: `async` only
//! lets it be written as plain loops, and be left and taken up again in the middle of one.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

/// A step takes up to some 100 ns.
pub(super) const STEPS_PER_SLICE: u32 = 64;

#[derive(Default)]
pub(super) struct Pace(u32);

impl Pace {
    pub async fn step(&mut self) {
        self.0 += 1;
        std::future::poll_fn(|_| match self.0 < STEPS_PER_SLICE {
            true => Poll::Ready(()),
            false => {
                self.0 = 0;
                Poll::Pending
            }
        })
        .await;
    }
}

pub(super) struct Job<'a, T>(Pin<Box<dyn Future<Output = T> + Send + 'a>>);

impl<'a, T> Job<'a, T> {
    pub fn new(work: impl Future<Output = T> + Send + 'a) -> Self {
        Self(Box::pin(work))
    }

    /// Does one slice. It must not be called again once it has given the result.
    pub fn resume(&mut self) -> Option<T> {
        match self
            .0
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
        {
            Poll::Ready(result) => Some(result),
            Poll::Pending => None,
        }
    }
}
