//! Many files come and go, and leave neither memory nor space in use.
//!
//! `tests/long` runs this with a million files: `crate::SHRINK` makes them fewer.

use futures_util::{StreamExt, stream};
use weft_client::{Client, Compound, Open};
use weft_harness::{Cluster, Source, Visitor, noise, wait_until};
use weft_proto::nfs4::{Fh, Stable, Stateid, attr, share};

use crate::SHRINK;

const FILES: usize = 1_000_000 / SHRINK.pow(3).isqrt();
const DIRECTORIES: usize = 100;
/// One file in this many has data.
const DATA_EVERY: usize = 10;
const DEPTH: usize = 64;
const MEMORY_CAP: u64 = 1 << 30;
/// What a second round may add to a server's peak: the caches do not all fill in the first.
const GROWTH_MAX: u64 = MEMORY_CAP / 8;

async fn for_each(count: usize, step: impl AsyncFn(usize)) {
    stream::iter(0..count)
        .for_each_concurrent(DEPTH, |number| step(number))
        .await;
}

async fn create(client: &Client, directory: &Fh, number: usize) {
    let name = number.to_string();
    if number.is_multiple_of(DATA_EVERY) {
        let file = client
            .open(directory, name, Open::CREATE_NEW)
            .await
            .unwrap();
        file.write_at(0, noise(number as u64, 4096).into(), Stable::FileSync)
            .await
            .unwrap();
        file.close().await.unwrap();
    } else {
        let open = Compound::at(directory).open("owner", name, share::BOTH);
        client
            .session()
            .run(open.close(Stateid::CURRENT))
            .await
            .unwrap();
    }
}

async fn round(cluster: &Cluster, client: &Client) {
    let mut directories = Vec::new();
    for number in 0..DIRECTORIES {
        directories.push(
            client
                .mkdir(client.root(), number.to_string(), 0o755)
                .await
                .unwrap(),
        );
    }
    let home = |number| &directories[number % DIRECTORIES];
    for_each(FILES, async |number| {
        create(client, home(number), number).await
    })
    .await;

    let (mut files, mut bytes) = (0, 0);
    for directory in &directories {
        for entry in client.list(directory).await.unwrap() {
            (files, bytes) = (files + 1, bytes + entry.stat.size as usize);
        }
    }
    let with_data = FILES.div_ceil(DATA_EVERY);
    assert_eq!((files, bytes), (FILES, with_data * 4096));
    let components = || {
        cluster
            .ds
            .iter()
            .map(|ds| ds.components().len())
            .sum::<usize>()
    };
    assert_eq!(components(), with_data);

    for_each(FILES, async |number| {
        client
            .remove(home(number), number.to_string())
            .await
            .unwrap()
    })
    .await;
    for number in 0..DIRECTORIES {
        client
            .remove(client.root(), number.to_string())
            .await
            .unwrap();
    }
    let wanted = [attr::FILES_TOTAL, attr::FILES_FREE];
    let left = client.get_attr(client.root(), &wanted).await.unwrap();
    assert_eq!(left.files_total.unwrap() - left.files_free.unwrap(), 1);
    wait_until("the data servers to free the space", || components() == 0);
    cluster.wait_status("the space to be reported free", |status| {
        cluster.ds_numbers(status, "used_bytes") == [0; 2]
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn many_files_are_made_walked_and_deleted_in_level_memory() {
    let cluster = Cluster::of(1, 2).start();
    let client = Visitor::connect(&cluster, Source::loopback(1)).await.client;
    let peaks = || {
        Vec::from_iter(
            cluster
                .mds
                .iter()
                .chain(&cluster.ds)
                .map(|it| it.peak_memory()),
        )
    };
    round(&cluster, &client).await;
    let first = peaks();
    round(&cluster, &client).await;
    let second = peaks();
    println!("peak bytes of the MDS and each DS after {FILES} files: {first:?}, then {second:?}");
    cluster.expect_memory_below(MEMORY_CAP);
    assert!(
        first
            .iter()
            .zip(second)
            .all(|(first, second)| second <= first + GROWTH_MAX)
    );
}
