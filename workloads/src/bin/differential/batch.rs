//! Runs many sequences side by side in one child, so that they share the cost of paging out.
//! Their seals, and any crash, end with it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::process::ExitStatus;

use hybridswap_workloads::child::{self, Child};

use crate::arena::Arena;
use crate::choose::Chooser;
use crate::perform::{self, Sequence};
use crate::record::{Shared, Tally, Transcript};
use crate::step::Step;
use crate::{Options, pressure};

/// A process has one break, so one seed in this many gets it.
pub const BATCH: u64 = 32;
const ROUNDS: usize = 2;
const STEPS_IN_ROUND: usize = 8;

pub struct Laboratory<'a> {
    pub options: &'a Options,
    pub tally: &'static Tally,
    pub disk_file: File,
    transcripts: Vec<&'static Transcript>,
}

impl<'a> Laboratory<'a> {
    pub fn new(options: &'a Options) -> io::Result<Self> {
        Ok(Self {
            options,
            tally: Tally::new(),
            disk_file: perform::disk_file()?,
            transcripts: (0..BATCH).map(|_| Transcript::new()).collect(),
        })
    }

    pub fn transcripts(&self, seeds: Range<u64>) -> String {
        let (status, mut text) = self.run(seeds.clone());
        if status.success() {
            return text;
        }
        // Each seed runs again alone, to show which is to blame.
        if seeds.end - seeds.start > 1 {
            let alone = seeds.clone().map(|seed| self.transcripts(seed..seed + 1));
            text = alone.collect();
            if text.contains(" ended with ") {
                return text;
            }
        }
        text + &format!("{} seeds {seeds:?} ended with {status}\n", seeds.end - 1)
    }

    fn run(&self, seeds: Range<u64>) -> (ExitStatus, String) {
        let status = Child::fork(|| self.run_in_child(seeds.clone())).wait();
        let texts = seeds.zip(&self.transcripts);
        let texts = texts.map(|(seed, transcript)| transcript.take(seed));
        (status, texts.collect())
    }

    fn run_in_child(&self, seeds: Range<u64>) {
        child::die_after(self.options.patience);
        let mut all = Vec::new();
        for (number, seed) in seeds.enumerate() {
            let has_break = seed % BATCH == 0;
            let arena = match has_break {
                true => Arena::at_the_break(),
                false => Arena::numbered(number),
            };
            let mut sequence = Sequence::new(self, arena, self.transcripts[number]);
            let mut chooser = Chooser::new(seed, has_break);
            chooser.layout().iter().for_each(|step| sequence.take(step));
            all.push((sequence, chooser));
        }
        for _ in 0..ROUNDS {
            if !self.options.native {
                pressure::page_out(all.iter().map(|(sequence, _)| &sequence.arena));
            }
            for (sequence, chooser) in &mut all {
                let steps: Vec<Step> = (0..STEPS_IN_ROUND).map(|_| chooser.step()).collect();
                sequence.take_all(&steps);
            }
            all.iter_mut()
                .for_each(|(sequence, _)| sequence.show_bytes());
        }
    }
}
