//! `weft quota`: limits on the bytes and the files in a directory's tree.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, time::Duration};

use anyhow::Result;
use bytes::Bytes;
use serde_json::json;
use weft_proto::control::v1::{self, set_quota_request::Limit, sharing_client::SharingClient};

use crate::{
    admin::{self, Admin},
    settings, terminal, units,
};

/// How often to ask whether a large directory has been counted.
const COUNT_LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// Limit the bytes and files under a directory
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Set(Set),
    Rm(Remove),
    Ls(List),
}

/// Set or change a directory's limits, counting what it already holds
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("limits").required(true).multiple(true))]
struct Set {
    /// A directory, from the cluster's root
    path: OsString,
    /// The most that the lengths of its files may add up to, or `none`
    #[arg(long, value_name = "SIZE", value_parser = bytes, group = "limits")]
    #[arg(help_heading = settings::CHANGES)]
    bytes: Option<Limit>,
    /// The most files, directories and links that it may hold, itself included, or `none`
    #[arg(long, value_name = "N", value_parser = files, group = "limits")]
    #[arg(help_heading = settings::CHANGES)]
    files: Option<Limit>,
    /// Make the directory if it is missing, open to all users like /tmp
    #[arg(long, help_heading = settings::CHANGES)]
    create: bool,
    #[command(flatten)]
    admin: admin::Options,
}

/// Remove a directory's limits
#[derive(clap::Args)]
struct Remove {
    /// A directory, from the cluster's root
    path: OsString,
    #[command(flatten)]
    admin: admin::Options,
}

/// List the limits, and how much of each is used
#[derive(clap::Args)]
struct List {
    /// Show only this directory's
    path: Option<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: admin::Options,
}

fn limit(text: &str, parse: impl Fn(&str) -> Result<u64, String>) -> Result<Limit, String> {
    let value = match (text.trim() != "none").then(|| parse(text)).transpose()? {
        Some(0) => return Err("give more than 0, or `none` for no limit".into()),
        value => value,
    };
    Ok(Limit { value })
}

fn bytes(text: &str) -> Result<Limit, String> {
    limit(text, units::size)
}

fn files(text: &str) -> Result<Limit, String> {
    limit(text, |text| {
        (text.trim().parse()).map_err(|_| "give a whole number such as 100000, or `none`".into())
    })
}

pub async fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Set(args) => set(args).await,
        Action::Rm(args) => remove(args).await,
        Action::Ls(args) => list(args).await,
    }
}

async fn set(args: Set) -> Result<()> {
    let admin = args.admin.connect()?;
    let request = v1::SetQuotaRequest {
        path: args.path.into_vec().into(),
        bytes: args.bytes,
        files: args.files,
        create: args.create,
    };
    let call = async |channel| SharingClient::new(channel).set_quota(request.clone()).await;
    let mut reply = admin.call(call).await?;
    if reply.counting {
        terminal::line(
            "The quota is set. Counting what is there; this goes on if you stop waiting.",
        )?;
    }
    while reply.counting {
        tokio::time::sleep(COUNT_LOOK_INTERVAL).await;
        reply = fetch(&admin, Some(request.path.clone())).await?;
    }
    print(&reply)
}

async fn remove(args: Remove) -> Result<()> {
    let request = v1::RemoveQuotaRequest {
        path: args.path.into_vec().into(),
    };
    let call = async |channel| {
        SharingClient::new(channel)
            .remove_quota(request.clone())
            .await
    };
    args.admin.connect()?.call(call).await?;
    terminal::line("Removed the quota.")
}

async fn list(args: List) -> Result<()> {
    let path = args.path.map(|path| path.into_vec().into());
    let all = fetch(&args.admin.connect()?, path).await?;
    if !args.json {
        return print(&all);
    }
    let to_json = |quota: &v1::Quota| {
        json!({
            "path": (!quota.path.is_empty()).then(|| weft_proto::name::text(&quota.path)),
            "directory": quota.directory.to_string(),
            "max_bytes": quota.max_bytes,
            "used_bytes": quota.used_bytes,
            "max_files": quota.max_files,
            "used_files": quota.used_files,
            "counting": all.counting,
        })
    };
    terminal::json(&all.quotas.iter().map(to_json).collect::<Vec<_>>())
}

/// Every page, as one.
async fn fetch(admin: &Admin, path: Option<Bytes>) -> Result<v1::ListQuotasReply> {
    let mut all = v1::ListQuotasReply::default();
    loop {
        let (after, path) = (all.next, path.clone());
        let request = v1::ListQuotasRequest { after, path };
        let call = async |channel| {
            SharingClient::new(channel)
                .list_quotas(request.clone())
                .await
        };
        let page = admin.call(call).await?;
        all.quotas.extend(page.quotas);
        (all.next, all.counting) = (page.next, all.counting || page.counting);
        if all.next.is_none() {
            all.quotas.sort_by(|a, b| a.path.cmp(&b.path));
            return Ok(all);
        }
    }
}

fn print(all: &v1::ListQuotasReply) -> Result<()> {
    if all.quotas.is_empty() {
        return terminal::line("There are no quotas. `weft quota set DIR --bytes SIZE` sets one.");
    }
    let row = |quota: &v1::Quota| {
        let path = match &quota.path[..] {
            [] => format!("(directory {})", quota.directory),
            path => weft_proto::name::text(path),
        };
        [
            path,
            units::show_size(quota.used_bytes),
            quota.max_bytes.map_or("none".into(), units::show_size),
            quota.used_files.to_string(),
            (quota.max_files).map_or("none".into(), |files| files.to_string()),
        ]
    };
    let headings = ["PATH", ">BYTES", ">LIMIT", ">FILES", ">LIMIT"];
    terminal::table(headings, all.quotas.iter().map(row))?;
    if all.counting {
        terminal::line("A new quota's directory is still being counted, so use may yet rise.")?;
    }
    Ok(())
}
