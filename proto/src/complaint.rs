//! Logging why a server waits.

use std::time::Duration;

use tokio::time::Instant;

/// Servers that are started together wait for each other, and then for an election.
const START_PATIENCE: Duration = Duration::from_secs(20);

/// Logs a reason for waiting once, however often it recurs. It becomes a warning only when the
/// wait has outlasted a good start.
#[derive(Default)]
pub struct Complaint {
    since: Option<Instant>,
    logged: Option<(String, bool)>,
}

impl Complaint {
    pub fn make(&mut self, reason: String) {
        let is_late = self.since.get_or_insert_with(Instant::now).elapsed() >= START_PATIENCE;
        let line = (reason, is_late);
        if self.logged.as_ref() == Some(&line) {
            return;
        }
        match is_late {
            true => tracing::warn!("{}", line.0),
            false => tracing::info!("{}", line.0),
        }
        self.logged = Some(line);
    }
}
