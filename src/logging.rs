//! Logs go to standard error, one line for each event.

use std::io::IsTerminal;

use tracing_subscriber::{
    EnvFilter,
    field::MakeExt,
    filter::LevelFilter,
    fmt::format::{Writer, debug_fn},
};

use crate::terminal::safe;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// How to write logs
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    #[arg(ignore_case = true, help_heading = "Common options")]
    log_format: Format,
    /// error, warn, info, debug or trace, then any MODULE=LEVEL [default: info for servers]
    #[arg(long, global = true, value_name = "LEVEL", value_parser = filter)]
    #[arg(help_heading = "Common options")]
    log_level: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// Libraries that narrate every message. `slog` is the raft crate. A level that names one wins.
const QUIET: &str = "slog=warn,h2=warn,hyper_util=warn,rustls=error,tonic=warn,tower=warn";

impl Options {
    pub fn start(&self, server: bool) {
        let default = if server { "info" } else { "warn" };
        let chosen = self.log_level.as_deref().unwrap_or(default);
        let logs = tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(format!("{default},{QUIET},{chosen}")))
            .with_writer(std::io::stderr)
            // Reporting a failed write to standard error, on standard error, would panic.
            .log_internal_errors(false);
        match self.log_format {
            Format::Json => logs.json().flatten_event(true).init(),
            Format::Text => logs
                .with_ansi(
                    std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
                )
                .fmt_fields(debug_fn(write_field).delimited(" "))
                .init(),
        }
    }
}

fn write_field(
    out: &mut Writer<'_>,
    field: &tracing::field::Field,
    value: &dyn std::fmt::Debug,
) -> std::fmt::Result {
    let value = safe(format_args!("{value:?}"));
    match field.name() {
        "message" => out.write_str(&value),
        name => write!(out, "{name}={value}"),
    }
}

/// `EnvFilter` alone would take a misspelt level for the name of a module.
fn filter(text: &str) -> Result<String, String> {
    let directives: Vec<&str> = text.split(',').map(str::trim).collect();
    for directive in &directives {
        let level = directive.rsplit('=').next().unwrap_or_default();
        if level.is_empty() || level.parse::<LevelFilter>().is_err() {
            return Err("use error, warn, info, debug or trace, as in `info,weft_ds=debug`".into());
        }
    }
    let text = directives.join(",");
    EnvFilter::try_new(&text).map_err(|error| error.to_string())?;
    Ok(text)
}
