//! A directory that takes many listings to read.
//!
//! `tests/long` runs this with 10,000 files: `crate::SHRINK` makes them fewer.

use weft_harness::{Capture, Cluster, Guest, Kernel, isolated};

use crate::SHRINK;

const FILES: usize = 10_000 / SHRINK;

#[test]
fn a_large_directory_can_be_emptied_while_it_is_read() {
    isolated(|| {
        let capture = Capture::start();
        let cluster = Cluster::of(1, 3).start();
        let mut guest = Guest::boot(Kernel::V6_12);
        guest.mount(cluster.nfs_ip(), "defaults");
        guest.run(&format!(
            r#"mkdir /mnt/many; cd /mnt/many
               perl -e 'open(my $file, ">", "file$_") or die $! for 1 .. {FILES}'; cold"#,
        ));
        // A name that came twice would fail to unlink, and one that never came would fail rmdir.
        let removed = guest.run(
            r#"cd /mnt/many
               perl -e 'opendir(my $dir, ".") or die $!;
                        while (readdir $dir) { next if /^\./; unlink or die "$_: $!"; $count++ }
                        print $count'
               cd ..; rmdir many"#,
        );
        assert_eq!(removed, FILES.to_string());
        capture.finish();
    });
}
