//! Owners as names. Every machine has a user and a group `root`, and none has the id used here.

use weft_harness::{Cluster, Visitor};
use weft_proto::nfs4::{attr::Ace, *};

use super::A;

const NAMELESS: &str = "3987654321";

#[tokio::test(flavor = "multi_thread")]
async fn with_a_domain_owners_are_names_where_they_have_one() {
    let cluster = Cluster::of(1, 1)
        .mds_args(&["--owner-domain", "example.com"])
        .start();
    let visitor = Visitor::connect(&cluster, A).await;
    let (client, file) = (&visitor.client, visitor.open("/file").await.unwrap());
    let chown = async |name: &'static str| {
        let attrs = Attrs {
            owner: Some(name.into()),
            owner_group: Some(name.into()),
            ..Attrs::default()
        };
        client
            .set_attr(file.fh(), &attrs)
            .await
            .map_err(|error| error.status().unwrap())?;
        let listed = client.list(client.root()).await.unwrap().remove(0).stat;
        let stat = file.stat().await.unwrap();
        assert_eq!(
            [&listed.owner, &listed.group, &stat.group],
            [&stat.owner; 3]
        );
        Ok(stat.owner)
    };
    for (given, shown) in [
        (NAMELESS, Ok(NAMELESS)),
        ("root@EXAMPLE.com", Ok("root@example.com")),
        ("0", Ok("root@example.com")),
        ("root", Err(Status::BadOwner)),
        ("root@example.org", Err(Status::BadOwner)),
        ("no such user@example.com", Err(Status::BadOwner)),
        ("ro\0ot@example.com", Err(Status::BadOwner)),
    ] {
        assert_eq!(chown(given).await, shown.map(Into::into), "{given}");
    }

    let entry = |who: &'static str, flags| Ace {
        kind: attr::ace::ALLOW,
        flags,
        mask: 1,
        who: who.into(),
    };
    let acl = Some(vec![
        entry("root@example.com", 0),
        entry("root@example.com", attr::ace::IDENTIFIER_GROUP),
        entry(NAMELESS, 0),
        entry("EVERYONE@", 0),
    ]);
    let attrs = Attrs {
        acl: acl.clone(),
        ..Attrs::default()
    };
    client.set_attr(file.fh(), &attrs).await.unwrap();
    assert_eq!(
        client.get_attr(file.fh(), &[attr::ACL]).await.unwrap().acl,
        acl
    );
}
