//! The settings that only some policies have. Their names are part of the trace format.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tuning {
    pub migration: MigrationKind,
    pub selection: Selection,
    /// For `hypro`.
    pub seed: u64,
    /// For `hybrid`: the thousandths of its run time that the disk may cost a process.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk_allowance: Option<u32>,
}

impl Tuning {
    /// [`disk_allowance`](Self::disk_allowance), or its default of 3%.
    pub fn disk_allowance_thousandths(self) -> u32 {
        self.disk_allowance.unwrap_or(30)
    }
}

/// Where the bytes come from when a page that is in memory moves between devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MigrationKind {
    /// From memory.
    #[default]
    Aware,
    /// From its device.
    Unaware,
}

impl MigrationKind {
    pub const ALL: &[Self] = &[Self::Aware, Self::Unaware];

    pub fn name(self) -> &'static str {
        match self {
            Self::Aware => "aware",
            Self::Unaware => "unaware",
        }
    }
}

/// What `mining` gives the SSD to first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Selection {
    /// The members of frequent patterns.
    #[default]
    Informed,
    /// The longest seeks.
    MinDist,
    Frequency,
    Size,
    /// The largest product of the two.
    FrequencySize,
}

impl Selection {
    pub const ALL: &[Self] = &[
        Self::Informed,
        Self::MinDist,
        Self::Frequency,
        Self::Size,
        Self::FrequencySize,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Informed => "informed",
            Self::MinDist => "min-dist",
            Self::Frequency => "frequency",
            Self::Size => "size",
            Self::FrequencySize => "frequency-size",
        }
    }
}
