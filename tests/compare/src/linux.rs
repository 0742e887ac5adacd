//! The CPU time of all servers under the real Linux client, which is too slow to show rates.

use weft_harness::{Cluster, Guest, Kernel};

use crate::{
    Args,
    figures::Figures,
    ganesha::{self, Ganesha},
    process::{cpu_seconds, pids},
};

/// Each load ends with an unmount, so that what the client leaves for later is counted too.
const LOADS: [(&str, &str); 3] = [
    (
        "write 1 GiB, CPU s",
        "dd if=/dev/zero of=/mnt/big bs=1M count=1024 conv=fsync status=none",
    ),
    (
        "read it, CPU s",
        "dd if=/mnt/big of=/dev/null bs=1M status=none",
    ),
    (
        "write 2,000 files of 4 KiB, CPU s",
        r#"mkdir /mnt/small; perl -e 'for (1..2000) {
             open(F, ">/mnt/small/$_") && print(F "x" x 4096) && close(F) or die $! }'"#,
    ),
];

pub fn run(args: &Args) {
    let (ganesha, weft) = (Ganesha::start(), Cluster::of(1, args.data_servers).start());
    let contenders = [
        ("Weft", format!("{}:/", weft.nfs_ip()), pids(&weft)),
        (
            "Ganesha",
            format!("{}:/export", ganesha::IP),
            vec![ganesha.pid],
        ),
    ];
    let (mut guest, mut figures) = (Guest::boot(Kernel::V6_12), Figures::default());
    for round in 0..args.rounds {
        for (contender, source, pids) in &contenders {
            let mount = format!("mount -t nfs -o vers=4.1 {source} /mnt");
            guest.run("true");
            for (row, load) in LOADS {
                let before = cpu_seconds(pids);
                guest.run(&format!("{mount}\n{load}\numount /mnt"));
                figures.add(row, contender, cpu_seconds(pids) - before);
            }
            guest.run(&format!(
                "{mount}\nrm /mnt/big\nmv /mnt/small /mnt/done-{round}\numount /mnt"
            ));
        }
    }
    figures.print(&[("Weft", "Ganesha")]);
}
