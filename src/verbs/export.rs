//! `weft export`: which hosts may use which directories, and how.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use anyhow::Result;
use ipnet::IpNet;
use serde_json::json;
use weft_proto::{
    control::v1::{self, export_rule, sharing_client::SharingClient},
    rpc::{Flavor, Transport},
};

use crate::{admin, server, settings, terminal};

/// Say which hosts may use which directories, and how
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Add(Add),
    Rm(Remove),
    Ls(List),
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Squash {
    None,
    Root,
    All,
}

/// Export a directory, or replace its rule for a network
#[derive(clap::Args)]
struct Add {
    /// A directory, from the cluster's root
    path: OsString,
    /// The networks or addresses that the rule is for
    #[arg(long, required = true, value_name = "CIDR", value_delimiter = ',')]
    #[arg(value_parser = server::network, help_heading = settings::CHANGES)]
    clients: Vec<IpNet>,
    /// Let them change nothing
    #[arg(long, help_heading = settings::CHANGES)]
    read_only: bool,
    /// Shut them out, though a wider network or an export above lets them in
    #[arg(long, help_heading = settings::CHANGES)]
    #[arg(conflicts_with_all = ["read_only", "squash", "sec", "xprtsec", "privileged_ports"])]
    deny: bool,
    /// Who is treated as the anonymous user
    #[arg(long, value_name = "WHO", default_value = "root", help_heading = settings::CHANGES)]
    squash: Squash,
    /// The anonymous user's id
    #[arg(long, value_name = "N", default_value = "65534", help_heading = settings::CHANGES)]
    anon_uid: u32,
    /// The anonymous user's group
    #[arg(long, value_name = "N", default_value = "65534", help_heading = settings::CHANGES)]
    anon_gid: u32,
    /// Take calls only from ports below 1024, which need root on the client
    #[arg(long, help_heading = settings::CHANGES)]
    privileged_ports: bool,
    /// Take only these of none, sys, krb5, krb5i and krb5p; the first is preferred [default: any]
    #[arg(long, value_name = "FLAVOR", value_delimiter = ',', help_heading = settings::CHANGES)]
    sec: Vec<Flavor>,
    /// Require tls, or mtls for a client certificate too
    #[arg(long, value_name = "KIND", default_value = "none", help_heading = settings::CHANGES)]
    xprtsec: Transport,
    /// Make the directory if it is missing, open to all users like /tmp
    #[arg(long, help_heading = settings::CHANGES)]
    create: bool,
    #[command(flatten)]
    admin: admin::Options,
}

/// Remove a directory's rules; I/O that they allowed stops
#[derive(clap::Args)]
struct Remove {
    /// A directory, from the cluster's root
    path: OsString,
    /// Remove only the rules for these networks
    #[arg(long, value_name = "CIDR", value_delimiter = ',')]
    #[arg(value_parser = server::network, help_heading = settings::CHANGES)]
    clients: Vec<IpNet>,
    #[command(flatten)]
    admin: admin::Options,
}

/// List the rules; for a host, the nearest directory's first match applies
#[derive(clap::Args)]
struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    match args.action {
        Action::Add(args) => add(args).await,
        Action::Rm(args) => remove(args).await,
        Action::Ls(args) => list(args).await,
    }
}

async fn add(args: Add) -> Result<()> {
    let access = match (args.deny, args.read_only) {
        (true, _) => export_rule::Access::Denied,
        (_, true) => export_rule::Access::ReadOnly,
        _ => export_rule::Access::ReadWrite,
    };
    let squash = match args.squash {
        Squash::None => export_rule::Squash::None,
        Squash::Root => export_rule::Squash::Root,
        Squash::All => export_rule::Squash::All,
    };
    let rule = |network: &IpNet| v1::ExportRule {
        network: network.to_string(),
        access: access.into(),
        squash: squash.into(),
        anonymous_uid: args.anon_uid,
        anonymous_gid: args.anon_gid,
        privileged_ports: args.privileged_ports,
        flavors: args.sec.iter().map(Flavor::to_string).collect(),
        transport: args.xprtsec.to_string(),
        built_in: false,
    };
    let request = v1::AddExportRequest {
        export: Some(v1::Export {
            rules: args.clients.iter().map(rule).collect(),
            path: args.path.into_vec().into(),
        }),
        create: args.create,
    };
    let call = async |channel| {
        SharingClient::new(channel)
            .add_export(request.clone())
            .await
    };
    print(&[args.admin.connect()?.call(call).await?])
}

async fn remove(args: Remove) -> Result<()> {
    let request = v1::RemoveExportRequest {
        path: args.path.into_vec().into(),
        networks: args.clients.iter().map(IpNet::to_string).collect(),
    };
    let call = async |channel| {
        SharingClient::new(channel)
            .remove_export(request.clone())
            .await
    };
    match args.admin.connect()?.call(call).await?.rules_removed {
        1 => terminal::line("Removed 1 rule."),
        count => terminal::line(format_args!("Removed {count} rules.")),
    }
}

async fn list(args: List) -> Result<()> {
    let admin = args.admin.connect()?;
    let (mut exports, mut after) = (Vec::new(), None);
    loop {
        let request = v1::ListExportsRequest { after };
        let call = async |channel| SharingClient::new(channel).list_exports(request).await;
        let page = admin.call(call).await?;
        exports.extend(page.exports);
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    exports.sort_by(|a, b| a.path.cmp(&b.path));
    if !args.json {
        return print(&exports);
    }
    let to_json = |(path, rule): (String, &v1::ExportRule)| {
        json!({
            "path": path,
            "clients": rule.network,
            "access": access(rule),
            "squash": squash(rule),
            "anon_uid": rule.anonymous_uid,
            "anon_gid": rule.anonymous_gid,
            "privileged_ports": rule.privileged_ports,
            "sec": rule.flavors,
            "xprtsec": rule.transport,
            "built_in": rule.built_in,
        })
    };
    terminal::json(&rules(&exports).map(to_json).collect::<Vec<_>>())
}

fn rules(exports: &[v1::Export]) -> impl Iterator<Item = (String, &v1::ExportRule)> {
    exports.iter().flat_map(|export| {
        let path = || weft_proto::name::text(&export.path);
        export.rules.iter().map(move |rule| (path(), rule))
    })
}

fn access(rule: &v1::ExportRule) -> &'static str {
    match rule.access() {
        export_rule::Access::Denied => "denied",
        export_rule::Access::ReadOnly => "read-only",
        export_rule::Access::ReadWrite => "read-write",
    }
}

fn squash(rule: &v1::ExportRule) -> &'static str {
    match rule.squash() {
        export_rule::Squash::None => "none",
        export_rule::Squash::Root => "root",
        export_rule::Squash::All => "all",
    }
}

fn print(exports: &[v1::Export]) -> Result<()> {
    let row = |(path, rule): (String, &v1::ExportRule)| {
        let squash = match rule.squash() {
            _ if rule.access() == export_rule::Access::Denied => String::new(),
            export_rule::Squash::None => "none".into(),
            _ => format!(
                "{} to {}:{}",
                squash(rule),
                rule.anonymous_uid,
                rule.anonymous_gid
            ),
        };
        let notes = [
            (!rule.flavors.is_empty()).then(|| format!("sec={}", rule.flavors.join(","))),
            (rule.transport != Transport::Plain.name())
                .then(|| format!("xprtsec={}", rule.transport)),
            rule.privileged_ports.then(|| "privileged-ports".into()),
            rule.built_in.then(|| "(loopback or --allow)".into()),
        ];
        let notes = notes.into_iter().flatten().collect::<Vec<_>>().join(" ");
        [
            path,
            rule.network.clone(),
            access(rule).into(),
            squash,
            notes,
        ]
    };
    let headings = ["PATH", "CLIENTS", "ACCESS", "SQUASH", "OPTIONS"];
    terminal::table(headings, rules(exports).map(row))
}
