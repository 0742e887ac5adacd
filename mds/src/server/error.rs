//! The crate's one public error.

use std::path::Path;

/// One line that gives the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(super) fn new(line: impl ToString) -> Self {
        Self(line.to_string())
    }

    pub(super) fn in_dir(self, dir: &Path) -> Self {
        Self(format!("{}: {self}", dir.display()))
    }
}
