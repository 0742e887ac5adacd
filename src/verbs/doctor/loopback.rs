//! Whether every user of this machine is root to a server that it reaches over loopback.

use weft_client::{Client, Compound, Url};
use weft_proto::{
    machine,
    nfs4::{Op, access},
    rpc::Credential,
};

use super::{Check, Verdict, files, tidy};

pub(super) async fn check(client: &Client, url: &Url) -> Option<Check> {
    let found = machine::resolve(&url.addresses.first()?.to_string()).await;
    found.ok()?.iter().find(|it| it.ip().is_loopback())?;
    // Only a root that is not squashed may read a directory of mode 0. This connection is from a
    // port that any user could have.
    let (parent, name) = (
        client.resolve(&url.path).await.ok()?.fh,
        files::draft_name(),
    );
    let closed = client.mkdir(&parent, &name, 0).await.ok()?;
    let root = client.session().as_user(Credential::sys(0, 0));
    let answer = root
        .run(Compound::at(&closed).op(Op::Access(access::READ)))
        .await;
    tidy(client.remove(&parent, &name)).await;
    let finding = "any user of this machine can act as root there, and make a set-user-id file";
    (answer.ok()?.access().ok()?.access != 0).then(|| {
        Check::new(Verdict::Warning, "loopback", finding).remedy(
            "Mount with -o nosuid,nodev. `weft export add / --clients 127.0.0.0/8,::1 --squash none \
             --privileged-ports` leaves loopback to root and its mounts.",
        )
    })
}
