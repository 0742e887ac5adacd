//! Metadata servers whose disks fill, with files and with something else.

use futures_util::{StreamExt, stream};
use serde_json::Value;
use weft_client::{Client, Compound, Error};
use weft_harness::{Cluster, Image, Node, isolated, shell, wait_until};
use weft_proto::{
    env::System,
    nfs4::{Stateid, Status, share},
};

const DEPTH: usize = 32;
const ROUND: usize = 128;
/// More files than the disks can hold.
const FILES_MAX: usize = 50_000;

fn name(number: usize) -> String {
    format!("{number:0250}")
}

/// Gives false if there is no room.
async fn create(client: &Client, number: usize) -> bool {
    let open = Compound::at(client.root()).open("owner", name(number), share::BOTH);
    match client.session().run(open.close(Stateid::CURRENT)).await {
        Ok(_) => true,
        Err(error) => {
            assert_eq!(Error::status(&error), Some(Status::NoSpc), "{error}");
            false
        }
    }
}

fn warns(status: &Value, words: &str) -> bool {
    status["warnings"].to_string().contains(words)
}

fn is_full(status: &Value) -> bool {
    status["metadata_is_full"] == true
}

#[test]
fn full_metadata_disks_refuse_new_files_and_go_on_with_reads_and_deletes() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 1).build();
        let image = |number| Image::new(cluster.local(&format!("disk{number}")), "32M");
        let disks = Vec::from_iter((0..3).map(image));
        for (node, disk) in cluster.mds.iter_mut().zip(&disks) {
            node.dir = disk.0.join("mds");
            shell(&format!("fallocate -l 9M {}/other", disk.0.display()));
        }
        cluster.start();
        cluster.wait_healthy();
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let addresses = Vec::from_iter(cluster.mds.iter().map(Node::nfs_address));
        let env = System::env(None);
        let mount =
            || (runtime.block_on(Client::connect(&env, &addresses, Default::default()))).unwrap();

        let (client, mut count, mut was_warned) = (mount(), 0, false);
        loop {
            let round = stream::iter(count..count + ROUND).map(|number| create(&client, number));
            if !runtime.block_on(
                round
                    .buffered(DEPTH)
                    .fold(true, async |all, made| all && made),
            ) {
                break;
            }
            count += ROUND;
            assert!(count < FILES_MAX);
            was_warned = was_warned || warns(&cluster.status(), "MiB left on its disk");
        }
        println!("{count} files fit");
        assert!(was_warned);
        cluster.wait_status("a warning", |status| {
            warns(status, "has a full disk") && is_full(status) && status["healthy"] == false
        });

        // Another program takes the rest while the servers are down.
        cluster.mds.iter_mut().for_each(Node::kill);
        for disk in &disks {
            shell(&format!("! cat /dev/zero >{}/rest", disk.0.display()));
        }
        cluster.start();
        cluster.wait_status("a warning", is_full);
        let client = mount();
        runtime.block_on(async {
            assert!(!create(&client, FILES_MAX).await);
            assert!(client.list(client.root()).await.unwrap().len() >= count);
            let remove = async |number| client.remove(client.root(), name(number)).await.unwrap();
            (stream::iter(0..count).for_each_concurrent(DEPTH, remove)).await;
        });

        // The store's file has not shrunk, but it has room inside.
        for disk in &disks {
            std::fs::remove_file(disk.0.join("rest")).unwrap();
        }
        wait_until("room", || runtime.block_on(create(&client, FILES_MAX)));
        cluster.wait_status("no warning", |status| !warns(status, "full disk"));
    });
}
