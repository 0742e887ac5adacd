//! `weft clients`: who has the file system mounted, and what they hold.

use anyhow::Result;
use serde_json::json;
use weft_proto::control::v1::{self, inspect_client::InspectClient};

use crate::{
    admin::{self, Admin},
    settings, terminal,
};

/// List clients, show what one holds, or evict one
#[derive(clap::Args)]
pub struct Args {
    /// Show this client's opens, locks, delegations and layouts
    #[arg(value_name = "ID", value_parser = client_id)]
    client: Option<u64>,
    /// Take away all that this client holds; its programs lose their locks
    #[arg(long, value_name = "ID", value_parser = client_id, conflicts_with = "client")]
    #[arg(help_heading = settings::CHANGES)]
    evict: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: admin::Options,
}

fn client_id(text: &str) -> Result<u64, &'static str> {
    u64::from_str_radix(text, 16).map_err(|_| "give a client's id as `weft clients` shows it")
}

pub async fn run(args: Args) -> Result<()> {
    let admin = args.admin.connect()?;
    match (args.evict, args.client) {
        (Some(client), _) => {
            admin
                .call(async |channel| {
                    InspectClient::new(channel)
                        .evict(v1::EvictRequest { client })
                        .await
                })
                .await?;
            if args.json {
                return terminal::json(&json!({ "evicted": format!("{client:016x}") }));
            }
            terminal::line(format_args!(
                "Evicted client {client:016x}. If it is running, it will connect again with no locks."
            ))
        }
        (None, Some(client)) => show(&admin, client, args.json).await,
        (None, None) => list(&admin, args.json).await,
    }
}

async fn list(admin: &Admin, json: bool) -> Result<()> {
    let (mut clients, mut after) = (Vec::new(), None);
    loop {
        let request = v1::ClientsRequest { after };
        let page = admin
            .call(async |channel| InspectClient::new(channel).clients(request).await)
            .await?;
        clients.extend(page.clients);
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    clients.sort_by(|a, b| (&a.address, &a.owner).cmp(&(&b.address, &b.owner)));
    let name = |client: &v1::ClientInfo| String::from_utf8_lossy(&client.owner).into_owned();
    if json {
        let entry = |c: &v1::ClientInfo| {
            json!({
                "id": format!("{:016x}", c.id), "address": c.address, "name": name(c), "version": c.version,
                "silent_seconds": c.silent_seconds, "expired": c.expired,
                "opens": c.opens, "locks": c.locks, "delegations": c.delegations, "layouts": c.layouts,
            })
        };
        return terminal::json(&clients.iter().map(entry).collect::<Vec<_>>());
    }
    let row = |c: &v1::ClientInfo| {
        let [opens, locks, delegations, layouts] =
            [c.opens, c.locks, c.delegations, c.layouts].map(|n| n.to_string());
        let silent = format!(
            "{} s{}",
            c.silent_seconds,
            if c.expired { ", expired" } else { "" }
        );
        [
            format!("{:016x}", c.id),
            c.address.clone(),
            c.version.clone(),
            silent,
            opens,
            locks,
            delegations,
            layouts,
            name(c),
        ]
    };
    let headings = [
        "ID",
        "ADDRESS",
        "NFS",
        ">SILENT",
        ">OPENS",
        ">LOCKS",
        ">DELEGATIONS",
        ">LAYOUTS",
        "NAME",
    ];
    terminal::table(headings, clients.iter().map(row))
}

async fn show(admin: &Admin, client: u64, json: bool) -> Result<()> {
    let (mut states, mut next) = (Vec::new(), Some(0));
    while let Some(after) = next {
        let request = v1::ClientStatesRequest { client, after };
        let page = admin
            .call(async |channel| InspectClient::new(channel).client_states(request).await)
            .await?;
        states.extend(page.states);
        next = page.next;
    }
    let path = |state: &v1::StateInfo| {
        (!state.path.is_empty()).then(|| weft_proto::name::text(&state.path))
    };
    let access = |state: &v1::StateInfo| match (state.read, state.write) {
        (true, true) => "read-write",
        (false, true) => "write",
        (_, false) => "read",
    };
    if json {
        let entry = |s: &v1::StateInfo| {
            json!({
                "kind": s.kind, "file": s.file.to_string(), "path": path(s), "access": access(s),
                "offset": s.offset, "length": s.length, "recalled": s.recalled,
            })
        };
        return terminal::json(&states.iter().map(entry).collect::<Vec<_>>());
    }
    let row = |state: &v1::StateInfo| {
        let detail = match (state.offset, state.length) {
            (Some(offset), Some(length)) => format!("{length} bytes at {offset}"),
            (Some(offset), None) => format!("from {offset} on"),
            (None, _) => if state.recalled { "recalled" } else { "" }.into(),
        };
        let path = path(state).unwrap_or_else(|| format!("(file {})", state.file));
        [state.kind.clone(), access(state).into(), detail, path]
    };
    terminal::table(["KIND", "ACCESS", "DETAIL", "PATH"], states.iter().map(row))
}
