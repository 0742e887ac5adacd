//! `weft doctor`: whether this machine's I/O goes straight to the data servers, and if not, why.
//!
//! Linux falls back to the metadata server without a word, so this takes each step that it would.
//! It needs no secret, since it runs on clients.

mod loopback;
mod mounts;
mod servers;
mod trial;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use serde::Serialize;
use weft_client::{Client, Options, Url};
use weft_proto::{env::System, net::port};

use super::files::{self, tidy};
use crate::{server, terminal, units};

/// Check that this machine can do I/O straight to the data servers; exits 0 if it can
#[derive(clap::Args)]
pub struct Args {
    /// nfs://HOST[:PORT]/PATH: a directory in which to make a test file, or a file to look at
    url: Url,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The metadata server's HTTP port, which lists the data servers
    #[arg(long, value_name = "PORT", default_value_t = port::MDS_HTTP, value_parser = server::port())]
    status_port: u16,
    /// How long to wait for each server
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = units::duration)]
    timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// The check could not be made.
    Skipped,
    /// I/O is direct all the same, but something is unsafe.
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Check {
    verdict: Verdict,
    subject: String,
    finding: String,
    remedy: Option<String>,
}

impl Check {
    fn new(verdict: Verdict, subject: &str, finding: impl ToString) -> Self {
        Self {
            verdict,
            subject: subject.into(),
            finding: finding.to_string(),
            remedy: None,
        }
    }

    fn answered(subject: &str, began: Instant) -> Self {
        let milliseconds = began.elapsed().as_secs_f64() * 1000.0;
        let finding = format!("gave a session in {milliseconds:.1} ms");
        Self::new(Verdict::Ok, subject, finding)
    }

    fn remedy(mut self, remedy: impl Into<String>) -> Self {
        self.remedy = Some(remedy.into());
        self
    }
}

pub async fn run(args: Args) -> Result<()> {
    let checks = examine(&args).await;
    let count = |verdict| checks.iter().filter(|it| it.verdict == verdict).count();
    let problems = count(Verdict::Problem);
    if args.json {
        terminal::json(&serde_json::json!({ "ok": problems == 0, "checks": checks }))?;
    } else {
        checks.iter().try_for_each(print)?;
        match (problems, count(Verdict::Skipped)) {
            (0, 0) => outln!("I/O from this machine goes straight to the data servers.")?,
            (0, _) => outln!("The checks that could be made found no problem.")?,
            _ => {}
        }
    }
    if problems > 0 {
        bail!("{problems} problem(s) keep this machine's I/O from being direct");
    }
    Ok(())
}

fn print(check: &Check) -> Result<()> {
    let verdict = match check.verdict {
        Verdict::Ok => "ok",
        Verdict::Skipped => "skipped",
        Verdict::Warning => "WARNING",
        Verdict::Problem => "PROBLEM",
    };
    outln!("{verdict:<8} {}: {}", check.subject, check.finding)?;
    (check.remedy.iter()).try_for_each(|remedy| outln!("{:<8} {remedy}", ""))
}

async fn examine(args: &Args) -> Vec<Check> {
    let (env, began) = (System::env(None), Instant::now());
    let options = Options {
        credential: files::own_credential(),
        patience: args.timeout,
        first_contact: files::FIRST_CONTACT,
        ..Options::default()
    };
    let names: Vec<_> = args.url.addresses.iter().map(ToString::to_string).collect();
    let subject = format!("metadata server {}", names.join(","));
    let client = match Client::connect(&env, &args.url.addresses, options).await {
        Ok(client) => client,
        Err(error) => return vec![Check::new(Verdict::Problem, &subject, error)],
    };
    let mut checks = vec![Check::answered(&subject, began)];
    let url = args.url.for_reading(&client).await;
    match servers::list(&env, &client, args).await {
        Ok(listed) => checks.extend(trial::run(&client, &url, listed).await),
        Err(error) => checks.push(Check::new(Verdict::Problem, "data servers", error)),
    }
    checks.extend(loopback::check(&client, &url).await);
    tidy(client.disconnect()).await;
    checks.extend(mounts::check(&args.url).await);
    checks
}
