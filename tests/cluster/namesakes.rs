//! Clients whose names clash, or differ only in their minor version.

use weft_client::{Compound, Options, Session};
use weft_harness::{Cluster, Source};
use weft_proto::nfs4::{Status, share};

use crate::nfs::{Direct, addresses, status};

async fn machine(cluster: &Cluster, host: u8, name: &'static str) -> weft_client::Result<Session> {
    let options = Options {
        owner: Some((name.into(), [host; 8])),
        ..Options::default()
    };
    Session::connect(&Source::loopback(host).env(), &addresses(cluster), options).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_machine_of_the_same_name_is_told_of_until_it_has_its_own() {
    let cluster = Cluster::of(1, 1).start();
    let _first = machine(&cluster, 2, "Linux NFSv4.1 twin").await.unwrap();
    let refusal = machine(&cluster, 3, "Linux NFSv4.1 twin").await.err();
    assert_eq!(refusal.unwrap().status(), Some(Status::ClidInUse));
    cluster.mds[0].wait_log("both call themselves");
    for text in [cluster.mds[0].log(), cluster.weft(&["status"]).stdout] {
        for words in ["127.0.0.2 and 127.0.0.3", "twin", "nfs4_unique_id"] {
            assert!(text.contains(words), "{text}");
        }
    }
    cluster.wait_healthy();
    let page = cluster.mds[0].get("/status.json");
    assert!(
        page.contains("same name") && !page.contains("twin"),
        "{page}"
    );

    let _second = machine(&cluster, 3, "Linux NFSv4.1 other").await.unwrap();
    let warnings = cluster.led_status()["warnings"].to_string();
    assert!(!warnings.contains("twin"), "{warnings}");
}

#[tokio::test(flavor = "multi_thread")]
async fn one_data_server_session_serves_both_minor_versions_of_one_machine_only() {
    let cluster = Cluster::of(1, 1).start();
    let mut opens = Vec::new();
    let machines = [
        (2, "Linux NFSv4.1 one"),
        (2, "Linux NFSv4.2 one"),
        (3, "Linux NFSv4.1 two"),
        (4, "Linux NFSv4.2 two"),
    ];
    for (host, name) in machines {
        let session = machine(&cluster, host, name).await.unwrap();
        opens.push((Direct::open(&session, name, share::BOTH).await, session));
    }
    for (own, other, expected) in [
        (0, 1, Status::Ok),
        (1, 0, Status::Ok),
        (2, 3, Status::BadStateid),
    ] {
        let (session, file) = (&opens[own].0.ds, &opens[other].0);
        if expected == Status::Ok {
            assert_eq!(
                status(session, Compound::at(&file.fh).commit()).await,
                expected
            );
        }
        let read = Compound::at(&file.fh).read(file.open, 0, 1);
        assert_eq!(status(session, read).await, expected);
    }
}
