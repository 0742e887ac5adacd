//! The crate's one public error.

use std::path::Path;

use crate::replica::Fault;

/// One line that gives the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{line}")]
pub struct Error {
    line: String,
    is_removal: bool,
}

impl Error {
    pub(super) fn new(line: impl ToString) -> Self {
        Self {
            line: line.to_string(),
            is_removal: false,
        }
    }

    pub(super) fn of_fault(fault: Fault) -> Self {
        Self {
            is_removal: matches!(fault, Fault::Removed),
            line: fault.to_string(),
        }
    }

    pub(super) fn in_dir(self, dir: &Path) -> Self {
        let line = format!("{}: {self}", dir.display());
        Self { line, ..self }
    }

    /// Whether the operator has taken the server out of the cluster, so that nothing is amiss.
    pub fn is_removal(&self) -> bool {
        self.is_removal
    }
}
