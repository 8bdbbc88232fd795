//! Prefetching: what to read from the devices before it is asked for.

mod cluster;
mod leap;
mod none;
mod paper;
mod prefetcher;
mod streams;

pub(crate) use prefetcher::{Delivery, Miss, Prefetcher, View};

crate::named::named! {
    pub enum PrefetchKind -> Box<dyn Prefetcher> {
        /// A fault reads only its own page.
        None = "none" => Box::new(none::Nothing),
        /// The slots around it, as Linux does.
        Cluster = "cluster" => Box::new(cluster::Cluster::default()),
        /// The rest of its sequence if that was strong, or else the cluster.
        Paper = "paper" => Box::new(paper::Paper::default()),
        /// Whatever the process's streams predict.
        Streams = "streams" => Box::new(streams::Streams::default()),
        /// The pages along the stride that most of the latest faults had.
        Leap = "leap" => Box::new(leap::Leap::default()),
    }
}

impl PrefetchKind {
    pub const ALL: &[Self] = Self::LISTED;
}
