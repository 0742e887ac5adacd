//! An upgrade from the first release, one server at a time, under a Linux writer.

use std::{fs, path::Path};

use serde_json::{Value, json};
use weft_harness::{Cluster, Dataset, Guest, Kernel, Node, binary, isolated, run, wait_until};

use crate::release;

/// Each round makes a file, overwrites another and reads it back, and adds a line to a third.
const WRITER: &str = r#"
    round=0
    until test -e "$SHARED/stop"; do
      round=$((round + 1))
      dd status=none bs=64k count=$((round % 5 + 1)) conv=fsync if=/tmp/data0 of=/mnt/new/$round
      dd status=none bs=1M conv=notrunc,fsync if=/tmp/data$((round % 2)) of=/mnt/churn
      dd status=none bs=1M iflag=direct if=/mnt/churn | cmp - /tmp/data$((round % 2))
      echo $round >>/mnt/journal
      echo $round >>"$SHARED/rounds"
    done"#;
const KEPT: &str = "
    mkdir -p /mnt/new /mnt/kept/inner; cd /mnt/kept
    cp /tmp/data0 plain; dd status=none bs=1M seek=2000 if=/tmp/data1 of=sparse
    ln plain inner/hard; ln -s ../plain inner/soft; chown 12:34 plain; chmod 2751 inner
    setfattr -n user.note -v text plain; touch -d @1000000000 sparse; sync plain sparse";
const DESCRIBE_KEPT: &str = "
    cold; cd /mnt/kept; cmp /tmp/data0 plain; cmp -i 0:2000M /tmp/data1 sparse
    find . -printf '%p %y %i %m %U:%G %n %s %T@ %l\\n' | sort; getfattr -d plain";

struct Upgrade {
    cluster: Cluster,
    guest: Guest,
    data: Dataset,
    kept: String,
}

impl Upgrade {
    fn start(old: &Path) -> Self {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(3, 3).copies(2).service_address().build();
        for node in cluster.mds.iter_mut().chain(&mut cluster.ds) {
            node.binary = old.into();
        }
        cluster.start();
        cluster.wait_healthy();
        guest.mount(cluster.nfs_ip(), "defaults");
        guest.make_noise("data0", 4 << 20);
        guest.make_noise("data1", 4 << 20);
        guest.run(KEPT);
        let (kept, data) = (
            guest.run(DESCRIBE_KEPT),
            Dataset::write(&cluster, 6, 2 << 20),
        );
        guest.spawn("writer", WRITER);
        Self {
            cluster,
            guest,
            data,
            kept,
        }
    }

    fn rounds(&self) -> usize {
        let text = fs::read_to_string(self.guest.shared("rounds"));
        text.map_or(0, |text| text.lines().count())
    }

    fn await_writer(&self) {
        let target = self.rounds() + 2;
        wait_until("the writer", || {
            let end = self.guest.finished("writer");
            assert!(end.is_none(), "{end:?}");
            self.rounds() >= target
        });
    }

    /// The three metadata servers, and then the three data servers.
    fn node(&mut self, index: usize) -> &mut Node {
        let mut nodes = self.cluster.mds.iter_mut().chain(&mut self.cluster.ds);
        nodes.nth(index).unwrap()
    }

    /// Restarts servers in turn. A metadata server then leads, so that every mix of releases serves.
    fn roll(&mut self, order: impl IntoIterator<Item = usize>, binary: &Path) {
        for index in order {
            let node = self.node(index);
            println!("{} goes to {}", node.ip(), binary.display());
            node.terminate();
            node.binary = binary.into();
            self.await_writer();
            let node = self.node(index);
            node.start();
            wait_until("the server", || node.is_ready());
            self.cluster.wait_healthy();
            if let Some(node) = self.cluster.mds.get(index) {
                (self.cluster).insist(&["transfer-leader", &node.ip().to_string()]);
            }
            self.data.scribble(6 << 16);
            self.await_writer();
            self.cluster.wait_healthy();
        }
    }

    fn check(&mut self) {
        self.data.check();
        assert_eq!(self.guest.run(DESCRIBE_KEPT), self.kept);
        let report = self.cluster.insist(&["fsck", "--json"]);
        let report: Value = serde_json::from_str(&report).unwrap();
        assert_eq!([&report["damaged"], &report["repaired"]], [&json!([]); 2]);
    }

    fn finish(&mut self) {
        fs::write(self.guest.shared("stop"), "").unwrap();
        self.guest.join("writer").ok();
        let rounds = self.rounds();
        self.guest.run(&format!(
            "cold; seq {rounds} | cmp - /mnt/journal; cmp /tmp/data{} /mnt/churn
             for ((round = 1; round <= {rounds}; round++)); do
               head -c $(((round % 5 + 1) << 16)) /tmp/data0 | cmp - /mnt/new/$round
             done",
            rounds % 2
        ));
        println!("the writer made {rounds} rounds");
    }
}

#[test]
fn a_cluster_goes_forward_back_and_forward_again_and_then_takes_the_new_format() {
    let (old, new) = (release::first("dev"), binary());
    isolated(|| {
        let mut it = Upgrade::start(&old);
        it.roll(0..5, &new);
        let straggler = it.cluster.ds[2].ip().to_string();
        it.cluster.weft(&["upgrade"]).fails_with(&[&straggler]);
        it.roll([5], &new);
        it.check();
        assert!(it.cluster.insist(&["status"]).contains("weft upgrade"));

        it.roll(0..6, &old);
        it.check();
        it.roll((0..6).rev(), &new);
        it.check();

        it.cluster.insist(&["upgrade"]);
        it.cluster
            .wait_status("every component to be converted", |status| {
                status["format"] == 2 && status["converting_groups"] == 0
            });
        assert!(!it.cluster.insist(&["status"]).contains("weft upgrade"));
        it.check();
        for index in [0, 3] {
            let node = it.node(index);
            node.terminate();
            node.binary.clone_from(&old);
            run(&mut node.command()).fails_with(&["format 2", "upgrade weft"]);
            node.binary.clone_from(&new);
            it.cluster.start();
            it.cluster.wait_healthy();
            it.await_writer();
        }
        it.finish();
        it.check();
    });
}
