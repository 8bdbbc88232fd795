//! Prints a shop's tables, the same in every run. Words and products follow Zipf's law, so the
//! data compresses as business records do, and nothing is padded.

use std::io::{self, BufWriter, Write};

use clap::{Parser, ValueEnum};
use fastrand::Rng;

const VOCABULARY: usize = 1 << 15;
const SYLLABLES: &str = "a an ar be ca co de di en er es fo ge ha in is la le li ma mo ne no on \
    or pa pro ra re ri se so st ta te th ti to un ve";
const STATES: [&str; 4] = ["delivered", "shipped", "open", "returned"];
const ORDERS_A_CUSTOMER: usize = 8;

#[derive(Clone, Copy, ValueEnum)]
enum Table {
    /// id, customer, day, product, cents, state, note
    Orders,
    /// id, name, city, street: those whom that many orders name
    Customers,
    /// author, product, stars, and about 400 bytes of text
    Reviews,
}

/// Prints comma-separated rows without a header.
#[derive(Parser)]
struct Options {
    #[arg(value_enum)]
    table: Table,
    rows: usize,
    #[arg(default_value_t = 1)]
    seed: u64,
}

struct Author {
    rng: Rng,
    /// The commonest, which are the shortest, come first.
    words: Vec<String>,
}

impl Author {
    fn new(seed: u64) -> Self {
        let syllables: Vec<&str> = SYLLABLES.split(' ').collect();
        let mut rng = Rng::with_seed(0);
        let word = |rank: usize| {
            (0..=(rank + 1).ilog2() / 4)
                .map(|_| syllables[rng.usize(..syllables.len())])
                .collect()
        };
        Self {
            words: (0..VOCABULARY).map(word).collect(),
            rng: Rng::with_seed(seed),
        }
    }

    /// Each doubling of the rank is as likely as any other.
    fn rank(&mut self) -> usize {
        let octave = 1 << self.rng.u32(..VOCABULARY.ilog2());
        self.rng.usize(octave..2 * octave)
    }

    fn phrase(&mut self, out: &mut impl Write, words: usize, end: &[u8]) -> io::Result<()> {
        for left in (0..words).rev() {
            let rank = self.rank();
            out.write_all(self.words[rank].as_bytes())?;
            out.write_all(if left > 0 { b" " } else { end })?;
        }
        Ok(())
    }

    fn order(&mut self, out: &mut impl Write, id: usize, customers: usize) -> io::Result<()> {
        let (customer, product) = (self.rng.usize(..customers), self.rank());
        let (month, day) = (self.rng.u8(1..=12), self.rng.u8(1..=28));
        let cents = self.rng.usize(1..5) * (99 + product * 37 % 9000);
        let state = STATES[self.rng.u8(..).trailing_zeros().min(3) as usize];
        write!(
            out,
            "{id},{customer},2024-{month:02}-{day:02},{product},{cents},{state},"
        )?;
        let words = self.rng.usize(4..20);
        self.phrase(out, words, b"\n")
    }

    fn customer(&mut self, out: &mut impl Write, id: usize) -> io::Result<()> {
        write!(out, "{id},")?;
        self.phrase(out, 2, b",")?;
        self.phrase(out, 1, b",")?;
        write!(out, "{} ", self.rng.u8(1..))?;
        self.phrase(out, 3, b"\n")
    }

    fn review(&mut self, out: &mut impl Write) -> io::Result<()> {
        self.phrase(out, 2, b",")?;
        write!(out, "{},{},", self.rank(), self.rng.u8(1..=5))?;
        let words = self.rng.usize(20..110);
        self.phrase(out, words, b"\n")
    }
}

fn main() -> io::Result<()> {
    let Options { table, rows, seed } = Options::parse();
    let customers = rows.div_ceil(ORDERS_A_CUSTOMER);
    let mut author = Author::new(seed);
    let out = &mut BufWriter::with_capacity(1 << 20, io::stdout().lock());
    match table {
        Table::Orders => (0..rows).try_for_each(|id| author.order(out, id, customers)),
        Table::Customers => (0..customers).try_for_each(|id| author.customer(out, id)),
        Table::Reviews => (0..rows).try_for_each(|_| author.review(out)),
    }?;
    out.flush()
}
