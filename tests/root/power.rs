//! Power loss of every server at once. `POWER_LOSSES=50` sets how many times.
//!
//! Each server's directory is on a loop-mounted image. A copy of the image, taken while it is still
//! mounted, lacks whatever was not synced.

use std::{collections::BTreeSet, convert::Infallible, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tokio::runtime::Runtime;
use weft_client::{Client, Open, Options};
use weft_harness::{Cluster, Image, isolated, noise, wait_until};
use weft_proto::{
    env::{Env, System},
    nfs4::Stable,
};

const LOSSES_BY_DEFAULT: u64 = 3;
const WRITERS: u64 = 4;

/// The numbers of the files whose content and final name were acknowledged.
type Acknowledged = Arc<Mutex<Vec<u64>>>;

fn content(number: u64) -> Vec<u8> {
    noise(number, 1 + number as usize * 7919 % 40_000)
}

async fn connect(env: &Env, cluster: &Cluster) -> Client {
    let address = [format!("{}:2049", cluster.nfs_ip())];
    Client::connect(env, &address, Options::default())
        .await
        .unwrap()
}

async fn write_files(
    client: Client,
    first: u64,
    acknowledged: Acknowledged,
) -> weft_client::Result<Infallible> {
    let (root, mut number) = (client.root(), first);
    loop {
        let draft = format!("draft-{number}");
        let file = client.open(root, &draft, Open::CREATE_NEW).await?;
        let stable = [Stable::Unstable, Stable::FileSync][(number / WRITERS % 2) as usize];
        file.write_at(0, content(number).into(), stable).await?;
        file.close().await?;
        client
            .rename(root, &draft, root, number.to_string())
            .await?;
        acknowledged.lock().push(number);
        number += WRITERS;
    }
}

/// Checks the name of every file, and the content of those from `unread` on.
async fn verify(client: Client, numbers: &[u64], unread: usize) {
    let entries = client.list(client.root()).await.unwrap();
    let names: BTreeSet<_> = entries.into_iter().map(|entry| entry.name).collect();
    for number in numbers {
        assert!(
            names.contains(number.to_string().as_bytes()),
            "{number} is lost"
        );
        assert!(!names.contains(format!("draft-{number}").as_bytes()));
    }
    for &number in &numbers[unread..] {
        let file = client
            .open(client.root(), number.to_string(), Open::READ)
            .await
            .unwrap();
        assert!(
            file.read_at(0, 50_000).await.unwrap() == content(number),
            "{number} differs"
        );
        file.close().await.unwrap();
    }
}

fn lose_power_again_and_again(mut cluster: Cluster) {
    let losses =
        std::env::var("POWER_LOSSES").map_or(LOSSES_BY_DEFAULT, |text| text.parse().unwrap());
    let nodes = cluster.mds.iter().chain(&cluster.ds);
    let images: Vec<_> = nodes
        .map(|node| Image::new(node.dir.clone(), "1G"))
        .collect();
    let (runtime, mut random) = (Runtime::new().unwrap(), SmallRng::seed_from_u64(losses));
    let acknowledged = Acknowledged::default();
    cluster.start();
    for loss in 0..losses {
        let (env, before) = (System::env(None), acknowledged.lock().len());
        let client = runtime.block_on(connect(&env, &cluster));
        let write = |writer| {
            write_files(
                client.clone(),
                loss * 1_000_000 + writer,
                acknowledged.clone(),
            )
        };
        let writers: Vec<_> = (0..WRITERS)
            .map(|writer| runtime.spawn(write(writer)))
            .collect();
        wait_until("a file to be written", || {
            acknowledged.lock().len() > before
        });
        std::thread::sleep(Duration::from_micros(random.random_range(0..700_000)));
        assert!(!writers.iter().any(|writer| writer.is_finished()));

        cluster
            .mds
            .iter_mut()
            .chain(&mut cluster.ds)
            .for_each(|node| node.pause());
        cluster.kill();
        writers.iter().for_each(|writer| writer.abort());
        env.stop();
        images.iter().for_each(Image::lose_power);

        cluster.start();
        let (env, numbers) = (System::env(None), acknowledged.lock().clone());
        let unread = if loss + 1 == losses { 0 } else { before };
        runtime.block_on(async { verify(connect(&env, &cluster).await, &numbers, unread).await });
        env.stop();
    }
    println!(
        "{} files outlived {losses} power losses",
        acknowledged.lock().len()
    );
    cluster.kill();
    for image in images {
        image.run("umount $dir");
    }
}

#[test]
fn power_loss_of_three_metadata_servers_and_all_data_servers_loses_nothing() {
    isolated(|| lose_power_again_and_again(Cluster::of(3, 2).copies(2).threaded().build()));
}

#[test]
fn power_loss_with_no_redundancy_loses_nothing() {
    isolated(|| lose_power_again_and_again(Cluster::of(1, 1).build()));
}
