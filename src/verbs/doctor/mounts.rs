//! What the kernel says of this machine's mounts of the server.

use std::net::{IpAddr, SocketAddr};

use tokio::net::lookup_host;
use weft_client::Url;
use weft_proto::net::port;

use super::{Check, Verdict};

pub(super) async fn check(url: &Url) -> Vec<Check> {
    let mut servers = Vec::new();
    for address in &url.addresses {
        servers.extend(lookup_host(address.to_string()).await.into_iter().flatten());
    }
    let read =
        |path| String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned();
    let (table, statistics) = (read("/proc/self/mounts"), read("/proc/self/mountstats"));
    let judge = |line| judge(line, &statistics, &servers);
    table.lines().filter_map(judge).flatten().collect()
}

/// Judges a line of the mount table, if it is a mount of one of `servers`.
fn judge(line: &str, statistics: &str, servers: &[SocketAddr]) -> Option<Vec<Check>> {
    let [_, point, "nfs" | "nfs4", options, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let option = |name| options.split(',').find_map(|it| it.strip_prefix(name));
    let ip: IpAddr = option("addr=")?.parse().ok()?;
    let port = option("port=")
        .and_then(|it| it.parse().ok())
        .filter(|&it| it != 0);
    servers
        .contains(&(ip, port.unwrap_or(port::MDS_NFS)).into())
        .then_some(())?;

    let (subject, version) = (format!("mount on {point}"), option("vers=")?);
    let heading = format!(" mounted on {point} with fstype nfs");
    let own = statistics
        .split("\ndevice ")
        .filter(|it| it.contains(&heading))
        .last()?;
    let layouts = if own.contains("pnfs=LAYOUT_NFSV4_1_FILES") {
        Check::new(Verdict::Ok, &subject, format!("NFSv{version} with layouts"))
    } else if matches!(version, "3" | "4" | "4.0") {
        Check::new(
            Verdict::Problem,
            &subject,
            format!("NFSv{version} has no layouts"),
        )
        .remedy("Mount with -o nosuid,nodev,vers=4.2.")
    } else {
        Check::new(
            Verdict::Problem,
            &subject,
            "the kernel uses no layouts on it",
        )
        .remedy("Run `modprobe nfs_layout_nfsv41_files`, and mount again.")
    };
    let mut lacking = vec!["nosuid", "nodev"];
    lacking.retain(|name| !options.split(',').any(|it| it == *name));
    let trust = (!lacking.is_empty()).then(|| {
        let finding = format!(
            "it lacks {}, so whoever can act as root on the server can become root here",
            lacking.join(" and ")
        );
        Check::new(Verdict::Warning, &subject, finding).remedy(format!(
            "Run `mount -o remount,nosuid,nodev {point}`, and add both to /etc/fstab."
        ))
    });
    Some([layouts].into_iter().chain(trust).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mounts_of_the_server_are_judged_and_each_by_its_own_statistics() {
        let statistics = "device a:/ mounted on /good with fstype nfs4 statvers=1.1\n\
            \tnfsv4:\tsessions,pnfs=LAYOUT_NFSV4_1_FILES\n\
            device a:/ mounted on /plain with fstype nfs4 statvers=1.1\n\
            \tnfsv4:\tsessions,pnfs=not configured\n";
        let servers = ["192.0.2.1:2049".parse().unwrap()];
        let finding = |line| judge(line, statistics, &servers).map(|it| it[0].finding.clone());
        for (line, expected) in [
            (
                "a:/ /good nfs4 vers=4.2,addr=192.0.2.1 0 0",
                Some("NFSv4.2 with layouts"),
            ),
            (
                "a:/ /plain nfs4 vers=4.1,addr=192.0.2.1 0 0",
                Some("the kernel uses no layouts on it"),
            ),
            (
                "a:/ /plain nfs vers=3,addr=192.0.2.1 0 0",
                Some("NFSv3 has no layouts"),
            ),
            (
                "a:/ /good nfs4 vers=4.2,clientaddr=192.0.2.1,addr=192.0.2.2 0 0",
                None,
            ),
            ("a:/ /good nfs4 vers=4.2,port=2048,addr=192.0.2.1 0 0", None),
        ] {
            assert_eq!(finding(line).as_deref(), expected, "{line}");
        }
        let warnings = |options: &str| {
            let line = format!("a:/ /good nfs4 {options},vers=4.2,addr=192.0.2.1 0 0");
            judge(&line, statistics, &servers).unwrap().split_off(1)
        };
        assert!(warnings("rw,nosuid,nodev").is_empty());
        assert!(
            warnings("rw,nosuid")[0]
                .finding
                .starts_with("it lacks nodev,")
        );
    }
}
