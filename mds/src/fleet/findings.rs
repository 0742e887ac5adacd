//! Where the findings of a check go, and how their files get names.

use tokio::sync::mpsc;
use tonic::Status;
use weft_proto::{
    control::v1::{Finding, finding::Kind},
    id::FileId,
};

use super::{Fleet, fsck::FILES_PER_STEP};
use crate::{data, fs};

/// An admin verb, or else the log.
pub(super) struct Findings(pub Option<mpsc::Sender<Result<Finding, Status>>>);

/// What was found of a file.
#[derive(Clone, Copy)]
pub(super) struct Verdict {
    kind: Kind,
    stale: bool,
}

impl Verdict {
    pub(super) const STALE: Self = Self {
        kind: Kind::Damaged,
        stale: true,
    };
}

impl From<Kind> for Verdict {
    fn from(kind: Kind) -> Self {
        Self { kind, stale: false }
    }
}

impl Findings {
    /// Fails once the verb has gone, which ends the work.
    pub(super) async fn send(&self, finding: Finding) -> Result<(), Status> {
        let Some(sender) = &self.0 else {
            if finding.kind() != Kind::Progress {
                let (kind, path) = (finding.kind(), String::from_utf8_lossy(&finding.path));
                tracing::warn!(
                    ?kind,
                    finding.stale,
                    finding.file,
                    ?path,
                    finding.detail,
                    "the scrub found something"
                );
            }
            return Ok(());
        };
        let sent = sender.send(Ok(finding)).await;
        sent.map_err(|_| Status::cancelled("the caller has gone"))
    }

    pub(super) async fn note(&self, kind: Kind, file: u64, detail: String) -> Result<(), Status> {
        self.send(Finding {
            kind: kind.into(),
            file,
            detail,
            ..Finding::default()
        })
        .await
    }
}

impl Fleet {
    /// Sends a finding, with its path, for each of the files that still exists.
    pub(super) async fn name(
        &self,
        verdict: Verdict,
        files: &[FileId],
        findings: &Findings,
    ) -> Result<(), Status> {
        for files in files.chunks(FILES_PER_STEP) {
            let step = self.leader.run(|txn| {
                let mut files = files.to_vec();
                files.retain(|&file| data::facts(txn, file).is_some());
                (fs::paths_of(txn, &files), files)
            });
            let (mut paths, files) = step.await?;
            for file in files {
                let finding = Finding {
                    kind: verdict.kind.into(),
                    stale: verdict.stale,
                    file: file.0,
                    path: paths.remove(&file).unwrap_or_default().into(),
                    ..Finding::default()
                };
                findings.send(finding).await?;
            }
        }
        Ok(())
    }
}
