//! `weft ls`.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use weft_client::{Client, Entry, Stat, Url};
use weft_proto::{
    name::text,
    nfs4::{FileType, Time},
};

use super::Mount;
use crate::terminal;

/// The first second of the year 10000, which RFC 3339 cannot show.
const SECONDS_MAX: u64 = 253_402_300_800;

/// List a directory, or show one file
#[derive(clap::Args)]
pub struct Args {
    /// nfs://HOST[:PORT]/PATH
    url: Url,
    /// Show the mode, links, owner, group, size and modification time too
    #[arg(short, long)]
    long: bool,
    /// Print the long form as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    mount: Mount,
}

#[derive(serde::Serialize)]
struct Row {
    name: String,
    #[serde(rename = "type")]
    kind: &'static str,
    mode: u32,
    links: u32,
    owner: String,
    group: String,
    size: u64,
    modified: String,
}

pub async fn run(args: Args) -> Result<()> {
    let list = async |client: &Client| {
        list(client, &args.url)
            .await
            .with_context(|| format!("cannot list {}", args.url))
    };
    let mut entries = args.mount.with(&args.url, list).await?;
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    if args.json {
        return terminal::json(&entries.iter().map(row).collect::<Vec<_>>());
    }
    if !args.long {
        return entries
            .iter()
            .try_for_each(|entry| outln!("{}", text(&entry.name)));
    }
    let cells = |entry: &Entry| {
        let Row {
            name,
            links,
            owner,
            group,
            size,
            modified,
            ..
        } = row(entry);
        [
            mode(&entry.stat),
            links.to_string(),
            owner,
            group,
            size.to_string(),
            modified,
            name,
        ]
    };
    let headings = [
        "MODE", ">LINKS", "OWNER", "GROUP", ">SIZE", "MODIFIED", "NAME",
    ];
    terminal::table(headings, entries.iter().map(cells))
}

async fn list(client: &Client, url: &Url) -> weft_client::Result<Vec<Entry>> {
    let url = url.for_reading(client).await;
    let stat = client.resolve(&url.path).await?;
    if stat.is_dir() {
        return client.list(&stat.fh).await;
    }
    Ok(vec![Entry {
        name: url.file_name().to_vec().into(),
        stat,
    }])
}

fn row(Entry { name, stat }: &Entry) -> Row {
    Row {
        name: text(name),
        kind: kind(stat.kind).1,
        mode: stat.mode,
        links: stat.links,
        owner: text(&stat.owner),
        group: text(&stat.group),
        size: stat.size,
        modified: time(stat.modified),
    }
}

fn kind(kind: FileType) -> (char, &'static str) {
    match kind {
        FileType::Regular | FileType::NamedAttr => ('-', "file"),
        FileType::Directory | FileType::AttrDirectory => ('d', "directory"),
        FileType::Symlink => ('l', "symlink"),
        FileType::Block => ('b', "block"),
        FileType::Character => ('c', "character"),
        FileType::Socket => ('s', "socket"),
        FileType::Fifo => ('p', "fifo"),
    }
}

fn mode(stat: &Stat) -> String {
    let mut text = String::from(kind(stat.kind).0);
    for (shift, special, letters) in [
        (6, 0o4000, b"-xSs"),
        (3, 0o2000, b"-xSs"),
        (0, 0o1000, b"-xTt"),
    ] {
        let bits = stat.mode >> shift;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        text.push(letters[(bits & 1) as usize + 2 * usize::from(stat.mode & special != 0)].into());
    }
    text
}

fn time(time: Time) -> String {
    match u64::try_from(time.seconds) {
        Ok(seconds @ ..SECONDS_MAX) => {
            let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
            humantime::format_rfc3339_seconds(time).to_string()
        }
        _ => format!("@{}", time.seconds),
    }
}

#[test]
fn any_time_can_be_shown() {
    let shown = [86_400, -1, i64::MAX].map(|seconds| {
        time(Time {
            seconds,
            nanos: u32::MAX,
        })
    });
    assert_eq!(
        shown,
        ["1970-01-02T00:00:00Z", "@-1", "@9223372036854775807"]
    );
}
