//! Getting a real layout and using it.

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use weft_client::{Client, Compound, Error, File, Open, Url};
use weft_proto::nfs4::{FileDevice, FileLayout, Stable, Status, iomode, layout_util};

use super::{
    Check, Verdict, files,
    servers::{self, Servers},
    tidy,
};

const SUBJECT: &str = "layout";

/// Checks the servers that are listed or that the layout names, and then the layout.
pub(super) async fn run(client: &Client, url: &Url, listed: Servers) -> Vec<Check> {
    let name = files::draft_name();
    let lazy = |open| Open {
        eager_layout: false,
        ..open
    };
    let opened = async {
        let target = client.resolve(&url.path).await?;
        Ok::<_, Error>(match target.is_dir() {
            true => (
                client
                    .open(&target.fh, &name, lazy(Open::CREATE_NEW))
                    .await?,
                Some(target.fh),
            ),
            false => (
                client.open_handle(&target.fh, lazy(Open::READ)).await?,
                None,
            ),
        })
    };
    match opened.await {
        Ok((file, dir)) => {
            let checks = with_file(client, &file, dir.is_some(), listed).await;
            tidy(file.close()).await;
            if let Some(dir) = dir {
                tidy(client.remove(&dir, &name)).await;
            }
            checks
        }
        Err(error) => {
            let verdict = match error.status() {
                Some(Status::Access | Status::Perm | Status::RoFs) => Verdict::Skipped,
                _ => Verdict::Problem,
            };
            let check = Check::new(verdict, SUBJECT, format!("no test file at {url}: {error}"))
                .remedy("Name a directory that you may write to, or a file that you may read.");
            let mut checks = servers::dial_all(client, listed).await;
            checks.push(check);
            checks
        }
    }
}

async fn with_file(client: &Client, file: &File, is_ours: bool, mut listed: Servers) -> Vec<Check> {
    let layout = layout(
        client,
        file,
        if is_ours { iomode::RW } else { iomode::READ },
    )
    .await;
    if let Ok((_, device)) = &layout {
        servers::add(&mut listed, device);
    }
    let mut checks = servers::dial_all(client, listed).await;
    let writes = is_ours && checks.iter().all(|check| check.verdict == Verdict::Ok);
    let used = async {
        let (unit, device) = layout?;
        let stripes = device.stripe_indices.len() as u64;
        if !writes {
            return Ok(format!("granted, with {stripes} stripe(s)"));
        }
        for stripe in 0..stripes {
            file.write_at(stripe * unit, Bytes::from_static(b"x"), Stable::FileSync)
                .await?;
        }
        let direct = client.traffic().direct_bytes;
        ensure!(
            direct >= stripes,
            "only {direct} of {stripes} test writes were direct; \
             check that no advertised address leads to another server from here"
        );
        Ok(format!(
            "a test write to each of {stripes} stripe(s) was direct"
        ))
    };
    let last = match used.await {
        Ok(finding) => Check::new(Verdict::Ok, SUBJECT, finding),
        Err(error) => Check::new(Verdict::Problem, SUBJECT, error),
    };
    checks.push(last);
    checks
}

/// The file's stripe unit and device.
async fn layout(client: &Client, file: &File, mode: u32) -> Result<(u64, FileDevice)> {
    let request = Compound::at(file.fh()).layout_get(file.stateid(), mode);
    let response = client.session().send(request).await?;
    let granted = response.layout_get().map_err(|status| match status {
        Status::BadLayout | Status::LayoutTryLater | Status::Delay => {
            anyhow!("refused for now, since a data server is away; see `weft status`")
        }
        Status::LayoutUnavailable => {
            anyhow!("none for this file; check that the server runs without --no-layouts")
        }
        status => anyhow!("refused: {status}"),
    })?;
    let first = granted.layouts.first().ok_or(Status::BadLayout)?;
    let body: FileLayout = first.content.decode_files()?;
    let unit = body.util & layout_util::STRIPE_UNIT_MASK;
    Ok((unit.into(), servers::device(client, body.device).await?))
}
