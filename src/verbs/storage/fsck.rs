//! `weft fsck`. The fields of [`Report`] are its JSON, which scripts rely on.

use std::{collections::BTreeSet, ffi::OsString, os::unix::ffi::OsStringExt};

use anyhow::{Result, bail};
use serde::Serialize;
use weft_proto::{
    control::v1::{
        Finding, FsckRequest, StatusRequest, admin_client::AdminClient, finding::Kind,
        storage_client::StorageClient,
    },
    format::Format,
};

use crate::{
    admin::{self, Admin},
    settings, terminal,
    units::show_size,
};

/// Check and repair every copy, while serving; exits 0 if no file is damaged
#[derive(clap::Args)]
pub struct Args {
    /// Check that every copy is there, but do not read the data
    #[arg(long)]
    quick: bool,
    /// Delete components that belong to no file
    #[arg(long, help_heading = settings::CHANGES)]
    remove_orphans: bool,
    /// Where only a stale copy is left, serve it and give up the later writes: for these files, or all
    #[arg(long, value_name = "PATH", num_args = 0.., help_heading = settings::CHANGES)]
    accept_stale: Option<Vec<OsString>>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: admin::Options,
}

#[derive(Default, Serialize)]
struct Report {
    components: u64,
    bytes: u64,
    damaged: BTreeSet<String>,
    /// Those of `damaged` that have a whole copy, which lacks later writes.
    stale: BTreeSet<String>,
    accepted: BTreeSet<String>,
    repaired: BTreeSet<String>,
    orphans: BTreeSet<String>,
    removed_orphans: BTreeSet<String>,
    unchecked: BTreeSet<String>,
}

impl Report {
    /// Gives the line to print, if the finding is news.
    fn add(&mut self, finding: Finding) -> Option<String> {
        self.components += finding.components;
        self.bytes += finding.bytes;
        let (label, set, text) = match finding.kind() {
            Kind::Progress => return None,
            Kind::Damaged if finding.stale => {
                self.damaged.insert(super::file_name(&finding));
                ("stale", &mut self.stale, super::file_name(&finding))
            }
            Kind::Accepted => ("accepted", &mut self.accepted, super::file_name(&finding)),
            Kind::Damaged => ("damaged", &mut self.damaged, super::file_name(&finding)),
            Kind::Repaired => ("repaired", &mut self.repaired, super::file_name(&finding)),
            Kind::Orphan => ("orphan", &mut self.orphans, finding.detail),
            Kind::OrphanRemoved => ("removed orphan", &mut self.removed_orphans, finding.detail),
            Kind::Unchecked | Kind::Unspecified => {
                ("unchecked", &mut self.unchecked, finding.detail)
            }
        };
        let line = format!("{label}: {text}");
        set.insert(text).then_some(line)
    }

    fn extent(&self) -> String {
        format!(
            "{} in {} component(s)",
            show_size(self.bytes),
            self.components
        )
    }
}

/// A leader of the first release would pass over the request, and not say so.
async fn require_versions(admin: &Admin) -> Result<()> {
    let call = async |channel| {
        AdminClient::new(channel)
            .status(StatusRequest::default())
            .await
    };
    let status = admin.call(call).await?;
    if status.leader.is_some() && Format::new(status.format) < Format::CHECKED {
        bail!("--accept-stale needs format 2; run `weft upgrade` first");
    }
    Ok(())
}

pub async fn run(args: Args) -> Result<()> {
    let admin = args.admin.connect()?;
    let request = FsckRequest {
        quick: args.quick,
        remove_orphans: args.remove_orphans,
        accept_stale: args.accept_stale.is_some(),
        paths: (args.accept_stale.into_iter().flatten())
            .map(|path| path.into_vec().into())
            .collect(),
    };
    if request.accept_stale {
        require_versions(&admin).await?;
    }
    let call = async |channel| StorageClient::new(channel).fsck(request.clone()).await;
    let mut findings = admin.call(call).await?;
    let (mut report, spinner) = (Report::default(), super::spinner());
    while let Some(finding) = findings.message().await.map_err(admin::refusal)? {
        if let Some(line) = report.add(finding).filter(|_| !args.json) {
            spinner.suspend(|| outln!("{line}"))?;
        }
        spinner.set_message(format!("checked {}", report.extent()));
    }
    drop(spinner);
    let (damaged, repaired, orphans) = (
        report.damaged.len(),
        report.repaired.len(),
        report.orphans.len(),
    );
    if args.json {
        terminal::json(&report)?;
    } else {
        let extent = report.extent();
        outln!(
            "Checked {extent}: {damaged} file(s) damaged, {repaired} repaired, {orphans} orphan(s)."
        )?;
        if !report.accepted.is_empty() {
            let accepted = report.accepted.len();
            outln!("{accepted} file(s) have their stale copy as the current one.")?;
        }
        if orphans > 0 {
            outln!("`weft fsck --remove-orphans` frees the orphans' space.")?;
        }
    }
    if !report.stale.is_empty() {
        bail!(
            "{damaged} file(s) have no good copy, and {} of them a stale one; take the stale copies \
             as they are with `weft fsck --accept-stale`, or save what can be read and replace the files",
            report.stale.len()
        );
    }
    if damaged > 0 {
        bail!(
            "{damaged} file(s) have damage with no good copy; save the parts that can be read, then delete or overwrite them"
        );
    }
    if !report.unchecked.is_empty() {
        bail!("some data could not be checked; see `weft status`, then run this again");
    }
    Ok(())
}
