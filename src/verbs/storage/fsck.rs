//! `weft fsck`. The fields of [`Report`] are its JSON, which scripts rely on.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use serde::Serialize;
use weft_proto::control::v1::{Finding, FsckRequest, finding::Kind, storage_client::StorageClient};

use crate::{admin, settings, terminal, units::show_size};

/// Check and repair every copy, while serving; exits 0 if no file is damaged
#[derive(clap::Args)]
pub struct Args {
    /// Check that every copy is there, but do not read the data
    #[arg(long)]
    quick: bool,
    /// Delete components that belong to no file
    #[arg(long, help_heading = settings::CHANGES)]
    remove_orphans: bool,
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

pub async fn run(args: Args) -> Result<()> {
    let request = FsckRequest {
        quick: args.quick,
        remove_orphans: args.remove_orphans,
    };
    let call = async |channel| StorageClient::new(channel).fsck(request).await;
    let admin = args.admin.connect()?;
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
        if orphans > 0 {
            outln!("`weft fsck --remove-orphans` frees the orphans' space.")?;
        }
    }
    if damaged > 0 {
        bail!("{damaged} file(s) have damage with no good copy; delete or overwrite them");
    }
    if !report.unchecked.is_empty() {
        bail!("some data could not be checked; see `weft status`, then run this again");
    }
    Ok(())
}
