//! The status line of `--progress`.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use nix::unistd::{getpgrp, tcgetpgrp};

use crate::commands::log::say;

const LOG_INTERVAL: Duration = Duration::from_secs(30);

pub enum Display {
    None,
    Terminal(ProgressBar),
    /// A log cannot be redrawn, so it gets a line now and then. This is the time of the last.
    Log(Instant),
}

impl Display {
    pub fn new(is_wanted: bool) -> Self {
        let bar = ProgressBar::no_length();
        match ProgressStyle::with_template("hybridswap: {wide_msg}") {
            _ if !is_wanted => Self::None,
            Ok(style) if io::stderr().is_terminal() && !bar.is_hidden() => {
                Self::Terminal(bar.with_style(style))
            }
            _ => Self::Log(Instant::now()),
        }
    }

    pub fn show(&mut self, status: String) {
        match self {
            // A job in the background would draw over the shell's prompt.
            Self::Terminal(_) if tcgetpgrp(io::stderr()).is_ok_and(|own| own != getpgrp()) => {}
            Self::Terminal(bar) => bar.set_message(status),
            Self::Log(last) if last.elapsed() >= LOG_INTERVAL => {
                *last = Instant::now();
                say(&status);
            }
            Self::Log(_) | Self::None => {}
        }
    }

    pub fn say(&self, message: &str) {
        match self {
            Self::Terminal(bar) => bar.suspend(|| say(message)),
            _ => say(message),
        }
    }

    pub fn clear(&self) {
        if let Self::Terminal(bar) = self {
            bar.finish_and_clear();
        }
    }
}
