//! `weft policy` and `weft layout`: how files are spread over data servers.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use anyhow::{Result, ensure};
use bytes::Bytes;
use serde_json::json;
use weft_proto::control::v1::{self, inspect_client::InspectClient};

use crate::{admin, settings, terminal, units};

fn path_bytes(path: OsString) -> Bytes {
    path.into_vec().into()
}

pub mod policy {
    use super::*;

    /// Show or set how new files in a directory are striped and copied, and whether reads move access times
    #[derive(clap::Args)]
    pub struct Args {
        /// A directory, from the cluster's root
        path: OsString,
        /// The most data servers that one file spreads over: 1 to 64
        #[arg(long, visible_alias = "stripe-width", value_name = "N", help_heading = settings::CHANGES)]
        width: Option<u32>,
        /// The bytes that go to one data server in a row: a power of two from 64KiB to 1GiB
        #[arg(long, visible_alias = "stripe-unit", value_name = "SIZE", value_parser = units::size)]
        #[arg(help_heading = settings::CHANGES)]
        unit: Option<u64>,
        /// How many data servers hold each byte: 1 to 3
        #[arg(long, value_name = "N", help_heading = settings::CHANGES)]
        copies: Option<u32>,
        /// Whether reads move the access times of all that is in the directory and below it
        #[arg(long, value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new())]
        #[arg(hide_possible_values = true, help_heading = settings::CHANGES)]
        atime: Option<bool>,
        /// Go back to the cluster's defaults
        #[arg(long, help_heading = settings::CHANGES)]
        reset: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        admin: admin::Options,
    }

    pub async fn run(args: Args) -> Result<()> {
        // A unit too large for the message is too large for the server as well, which says so.
        let stripe_unit = args.unit.map(|unit| unit.try_into().unwrap_or(u32::MAX));
        let set = v1::StripePolicy {
            stripe_unit,
            width: args.width,
            copies: args.copies,
        };
        let request = v1::PolicyRequest {
            path: path_bytes(args.path),
            reset: args.reset,
            set: Some(set),
            atime: args.atime,
        };
        let call = async |channel| InspectClient::new(channel).policy(request.clone()).await;
        let reply = args.admin.connect()?.call(call).await?;
        ensure!(
            args.atime.is_none() || reply.atime.is_some(),
            "the leader's release has no access times; upgrade the cluster first"
        );
        let atime = reply.atime.unwrap_or(false);
        let (own, default) = (
            reply.policy.unwrap_or_default(),
            reply.defaults.unwrap_or_default(),
        );
        let unit = own.stripe_unit.unwrap_or(default.stripe_unit());
        let (width, copies) = (
            own.width.unwrap_or(default.width()),
            own.copies.unwrap_or(default.copies()),
        );
        if args.json {
            return terminal::json(
                &json!({ "stripe_unit": unit, "width": width, "copies": copies, "atime": atime }),
            );
        }
        let rows = [
            (
                "stripe unit",
                units::show_size(unit.into()),
                own.stripe_unit,
            ),
            ("width", format!("up to {width}"), own.width),
            ("copies", copies.to_string(), own.copies),
        ];
        for (name, value, own) in rows {
            terminal::line(format_args!(
                "{name:<12} {value}{}",
                if own.is_some() { "" } else { " (default)" }
            ))?;
        }
        terminal::line(format_args!(
            "{:<12} {}{}",
            "atime",
            if atime { "on" } else { "off" },
            if reply.has_own_atime {
                ""
            } else {
                " (inherited)"
            }
        ))?;
        if request.reset || set != v1::StripePolicy::default() {
            terminal::line(
                "The striping and the copies apply to what is made in the directory from now on.",
            )?;
        }
        Ok(())
    }
}

pub mod layout {
    use super::*;

    /// Show which data servers hold a file
    #[derive(clap::Args)]
    pub struct Args {
        /// A file, from the cluster's root
        path: OsString,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        admin: admin::Options,
    }

    pub async fn run(args: Args) -> Result<()> {
        let request = v1::LayoutRequest {
            path: path_bytes(args.path),
        };
        let call = async |channel| InspectClient::new(channel).layout(request.clone()).await;
        let file = args.admin.connect()?.call(call).await?;
        if args.json {
            return terminal::json(&to_json(&file));
        }
        let (size, unit) = (
            units::show_size(file.size),
            units::show_size(file.stripe_unit.into()),
        );
        terminal::line(format_args!(
            "file {}, {size}, in stripe units of {unit}",
            file.file
        ))?;
        if file.stripes.is_empty() {
            return terminal::line("It has no data yet, so no data server holds it.");
        }
        let copy = |copy: &v1::layout_reply::Copy| match (copy.primary, copy.in_sync) {
            (true, _) => format!("{} (primary)", copy.address),
            (_, true) => copy.address.clone(),
            (_, false) => format!("{} (out of sync)", copy.address),
        };
        let rows = file.stripes.iter().enumerate().map(|(index, stripe)| {
            let copies: Vec<String> = stripe.copies.iter().map(copy).collect();
            let copies = if copies.is_empty() {
                "lost".into()
            } else {
                copies.join(", ")
            };
            [
                index.to_string(),
                stripe.group.to_string(),
                units::show_size(stripe.allocated_bytes),
                copies,
            ]
        });
        terminal::table([">STRIPE", ">GROUP", ">USED", "DATA SERVERS"], rows)
    }

    fn to_json(file: &v1::LayoutReply) -> serde_json::Value {
        let copy = |copy: &v1::layout_reply::Copy| {
            json!({
                "ds": copy.ds.to_string(), "address": copy.address,
                "primary": copy.primary, "in_sync": copy.in_sync,
            })
        };
        let stripes = file.stripes.iter().map(|stripe| {
            let copies: Vec<_> = stripe.copies.iter().map(copy).collect();
            json!({
                "group": stripe.group.to_string(), "used_bytes": stripe.allocated_bytes,
                "copies": copies,
            })
        });
        let stripes: Vec<_> = stripes.collect();
        json!({
            "file": file.file.to_string(), "size": file.size, "stripe_unit": file.stripe_unit,
            "stripes": stripes,
        })
    }
}
