//! All policies in one table.

use anyhow::Result;
use hybridswap_core::policy::PolicyKind::{
    self, DiskOnly, Face, HotZone, HyPro, Hybrid, HybridPaper, Koltsidas, LazyCleaning, Mining,
    Raid, SsdOnly, Tac,
};
use hybridswap_core::policy::PrefetchKind;
use hybridswap_replay::Setup;

use super::claims::SMALL_SSD;
use super::lab::{Lab, seconds};
use crate::report::{Cell, Table, label};

const ADVICE: [(PolicyKind, &str); 12] = [
    (Hybrid, "you have no reason for another"),
    (SsdOnly, "the disk must stay idle"),
    (HybridPaper, "you study its paper"),
    (Raid, "you want Linux's striping as a baseline"),
    (DiskOnly, "the SSD must not be written"),
    (HyPro, "a replay of your program favours it"),
    (Mining, "the same few pages are read again and again"),
    (HotZone, "a replay of your program favours it"),
    (Tac, "replay only"),
    (Face, "replay only"),
    (LazyCleaning, "replay only"),
    (Koltsidas, "replay only"),
];

fn ratio(value: f64) -> String {
    format!("{value:.*}", if value < 10.0 { 2 } else { 0 })
}

pub fn all_policies(lab: &mut Lab) -> Result<Table> {
    let mut header = vec!["policy".to_owned(), "SSD".to_owned()];
    header.extend(lab.workloads.iter().map(|workload| workload.name.clone()));
    header.push("choose it if".to_owned());
    let mut table = Table::new(
        "Run time / SSD writes, as multiples of those of `ssd-only --prefetch streams` with an ample SSD. Emulated.",
        &header.iter().map(String::as_str).collect::<Vec<_>>(),
    );
    for (size, ssd) in [("ample", None), ("10%", SMALL_SSD)] {
        let mut rows =
            ADVICE.map(|(policy, _)| vec![label(format!("`{}`", policy.name())), label(size)]);
        for workload in lab.workloads.clone() {
            let fair = Setup {
                prefetch: Some(PrefetchKind::Streams),
                ..workload.under(SsdOnly, None)
            };
            let [baseline] = lab.outcomes(&workload, [fair])?;
            let setups = ADVICE
                .map(|(policy, _)| workload.under(policy, ssd.filter(|_| policy != DiskOnly)));
            for (row, run) in rows.iter_mut().zip(lab.outcomes(&workload, setups)?) {
                let written =
                    [&run, &baseline].map(|own| own.stats.counters.ssd.bytes_written as f64);
                let (time, wear) = (seconds(&run) / seconds(&baseline), written[0] / written[1]);
                row.push(Cell::Measured(format!("{} / {}", ratio(time), ratio(wear))));
            }
        }
        for (row, (_, advice)) in rows.into_iter().zip(ADVICE) {
            table.row(
                row.into_iter()
                    .chain([label(if ssd.is_none() { advice } else { "" })]),
            );
        }
    }
    Ok(table)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_policy_has_its_row() {
        for policy in PolicyKind::ALL.iter().chain(PolicyKind::REPLAY_ONLY) {
            assert!(ADVICE.iter().any(|row| row.0 == *policy), "{policy:?}");
        }
    }
}
