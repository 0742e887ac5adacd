//! An application that must not notice a failover. `guest/churn.pl` is its code.

use std::{fs, time::Duration};

use crate::{Cluster, Fault, Guest, wait_until};

const JOB: &str = "churn";
/// The first may have begun before the call, and the second shows a whole round after it.
const ROUNDS_AWAITED: usize = 2;

pub struct Churn<'a> {
    guest: &'a mut Guest,
}

impl<'a> Churn<'a> {
    /// Returns once the application holds its lock on `/mnt/journal` and is working.
    pub fn start(guest: &'a mut Guest) -> Self {
        guest.run(r#"rm -f "$SHARED"/{rounds,stop}"#);
        guest.spawn(JOB, r#"perl "$ASSETS/churn.pl" /mnt "$SHARED""#);
        let churn = Self { guest };
        churn.wait_progress();
        churn
    }

    /// How long each finished round took, by the guest's clock.
    pub fn rounds(&self) -> Vec<Duration> {
        let text = fs::read_to_string(self.guest.shared("rounds")).unwrap_or_default();
        let lines = text
            .split_inclusive('\n')
            .filter_map(|line| line.strip_suffix('\n'));
        lines
            .map(|line| Duration::from_secs_f64(line.parse().unwrap()))
            .collect()
    }

    #[track_caller]
    pub fn wait_progress(&self) {
        let target = self.rounds().len() + ROUNDS_AWAITED;
        wait_until("the application to make progress", || {
            if let Some(outcome) = self.guest.finished(JOB) {
                panic!("the application stopped: {}", outcome.stdout);
            }
            self.rounds().len() >= target
        });
    }

    /// Stops the application and returns what its journal must hold: each round's number, once.
    #[track_caller]
    pub fn finish(self) -> String {
        fs::write(self.guest.shared("stop"), "").unwrap();
        self.guest.join(JOB).ok();
        let numbers: Vec<_> = (1..=self.rounds().len())
            .map(|round| round.to_string())
            .collect();
        numbers.join("\n")
    }
}

impl Cluster {
    /// Loses a leader to each fault while the application runs on the guest's empty `/mnt`.
    /// `rival` is a mount of another NFS version, from which its lock and its work are checked.
    #[track_caller]
    pub fn fail_under_churn(
        &mut self,
        guest: &mut Guest,
        rival: &str,
        faults: impl IntoIterator<Item = Fault>,
    ) {
        let (churn, journal) = (Churn::start(guest), format!("{rival}/journal"));
        churn.guest.run("cold");
        for fault in faults {
            self.lose_leader(fault, || {
                assert!(!churn.guest.try_lock(&journal, 100));
                churn.wait_progress();
            });
            churn.wait_progress();
        }
        let expected = churn.finish();
        assert_eq!(guest.run(&format!("cold; cat {journal}")), expected);
        assert_eq!(guest.run(&format!("ls -A {rival}")), "journal");
        assert!(guest.try_lock(&journal, 100));
    }
}
