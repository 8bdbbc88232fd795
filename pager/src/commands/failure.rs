//! How a command fails. The statuses are those of `env` and `timeout`.

use std::ffi::OsStr;
use std::io;

use hybridswap_protocol::text::printable;

/// Not 124, so that a `timeout` around the command can be told from it.
pub const GAVE_UP: u8 = 123;
pub const OWN_FAILURE: u8 = 125;
const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

/// The exit status, or why the command gave up.
pub type Outcome = Result<u8, Failure>;

pub struct Failure {
    /// What happened and why, and on a second, indented line what to do next.
    pub message: String,
    pub status: u8,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self {
            message: message.into(),
            status: OWN_FAILURE,
        }
    }

    pub fn cannot_start(program: &OsStr, error: &io::Error) -> Self {
        let name = printable(&program.to_string_lossy());
        let (status, message) = match error.kind() {
            io::ErrorKind::NotFound => (
                NOT_FOUND,
                format!(
                    "cannot run '{name}': not found\n  \
                     check its spelling and PATH; for a script, check its first line too"
                ),
            ),
            _ => (
                CANNOT_EXECUTE,
                format!("cannot run '{name}': {error}\n  name a file that you may execute"),
            ),
        };
        Self { message, status }
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error.to_string())
    }
}
