//! Client ids, sessions and connections.

use futures_util::future::join_all;
use weft_client::{Compound, Link, Options};
use weft_harness::Cluster;
use weft_proto::{env::System, nfs4::*};

use super::{expect, start};
use crate::nfs::{addresses, eventually, session_with};

fn link(cluster: &Cluster, minor_version: u32) -> Link {
    Link::new(
        &System::env(None),
        &addresses(cluster),
        Options {
            minor_version,
            ..Options::default()
        },
    )
}

fn hello(flags: u32) -> Op {
    let owner = ClientOwner {
        verifier: [1; 8],
        id: "client".into(),
    };
    Op::ExchangeId(ExchangeIdArgs {
        owner,
        flags,
        protect: ProtectArgs::None,
        implementation: None,
    })
}

fn sequence(session: SessionId, slot: u32, sequence: u32, cache_this: bool) -> Compound {
    Compound::new().op(Op::Sequence(SequenceArgs {
        session,
        sequence,
        slot,
        highest_slot: slot,
        cache_this,
    }))
}

#[tokio::test(flavor = "multi_thread")]
async fn each_minor_version_has_its_own_flags_and_operations() {
    let (cluster, newer) = start().await;
    let fence = [hello(exchange::SUPP_FENCE_OPS)];
    assert_eq!(
        link(&cluster, 1).send(&fence).await.unwrap().status,
        Status::Inval
    );
    assert_eq!(
        link(&cluster, 2).send(&fence).await.unwrap().status,
        Status::Ok
    );
    assert_eq!(
        link(&cluster, 3).send(&fence).await.unwrap().status,
        Status::MinorVersMismatch
    );

    let older = session_with(&cluster, Options::default()).await;
    let xattr = Compound::root().op(Op::GetXattr("name".into()));
    expect(&older, [(xattr.clone(), Status::OpIllegal)]).await;
    expect(
        &newer,
        [
            (xattr, Status::NoXattr),
            (Compound::new().op(Op::Renew(0)), Status::NotSupp),
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_holds_its_client_to_the_limits_that_it_asked_for() {
    let (cluster, _) = start().await;
    let link = link(&cluster, 1);
    let known = link
        .send([hello(0)])
        .await
        .unwrap()
        .exchange_id()
        .unwrap()
        .clone();
    let small = ChannelAttrs {
        max_request: 400,
        max_response: 300,
        max_response_cached: 120,
        max_operations: 6,
        max_requests: 4,
        ..ChannelAttrs::default()
    };
    let create = [Op::CreateSession(CreateSessionArgs {
        client: known.client,
        sequence: known.sequence,
        flags: 0,
        fore: small,
        back: small,
        cb_program: 0,
        security: Vec::new(),
    })];
    let made = *link.send(&create).await.unwrap().create_session().unwrap();
    assert_eq!(
        link.send(&create).await.unwrap().create_session(),
        Ok(&made)
    );

    let at_root =
        |number, cache_this| sequence(made.session, 0, number, cache_this).op(Op::PutRootFh);
    let handles =
        |ops: Compound, count| (0..count).fold(ops, |ops, _| ops.get_attr(&[attr::FILEHANDLE]));
    for (ops, expected) in [
        (Compound::root(), Status::OpNotInSession),
        (sequence(made.session, 4, 1, false), Status::BadSlot),
        (sequence([9; 16], 0, 1, false), Status::BadSession),
        (handles(at_root(1, false), 5), Status::TooManyOps),
        (at_root(1, false).lookup([b'a'; 300]), Status::ReqTooBig),
        (handles(at_root(1, false), 4), Status::RepTooBig),
        (handles(at_root(1, false), 4), Status::RetryUncachedRep),
        (at_root(1, false), Status::SeqFalseRetry),
        (handles(at_root(2, true), 1), Status::RepTooBigToCache),
        (
            Compound::new().op(Op::DestroyClientId(known.client)),
            Status::ClientIdBusy,
        ),
        (
            Compound::new().op(Op::DestroySession(made.session)),
            Status::Ok,
        ),
        (
            Compound::new().op(Op::DestroyClientId(known.client)),
            Status::Ok,
        ),
        (
            Compound::new().op(Op::DestroyClientId(known.client)),
            Status::StaleClientId,
        ),
    ] {
        assert_eq!(link.send(&ops).await.unwrap().status, expected, "{ops:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_spans_connections_to_every_metadata_server() {
    let cluster = Cluster::of(3, 0).start();
    let session = session_with(&cluster, Options::default()).await;
    let id = session.granted().session;
    for (address, number) in addresses(&cluster).into_iter().zip(1..) {
        let trunk = Link::new(&System::env(None), &[address], Options::default());
        let server = trunk
            .send([hello(0)])
            .await
            .unwrap()
            .exchange_id()
            .unwrap()
            .clone();
        assert_eq!(
            (server.owner, server.scope),
            (session.server().owner, session.server().scope)
        );
        let bind = BindConnArgs {
            session: id,
            direction: WantedDirection::ForeOrBoth,
            rdma: false,
        };
        let bound = trunk.send([Op::BindConnToSession(bind)]).await.unwrap();
        assert_eq!(
            bound.bind_conn_to_session().unwrap().direction,
            Direction::Both
        );
        assert_eq!(
            trunk
                .send(sequence(id, 9, number, false))
                .await
                .unwrap()
                .status,
            Status::Ok
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_backchannel_is_reported_until_another_is_bound() {
    let (cluster, _) = start().await;
    let session = session_with(
        &cluster,
        Options {
            backchannel: false,
            ..Options::default()
        },
    )
    .await;
    let bind = BindConnArgs {
        session: session.granted().session,
        direction: WantedDirection::Back,
        rdma: false,
    };
    let bind = [Op::BindConnToSession(bind)];
    let is_down = async || {
        let flags = session.run([]).await.unwrap().sequence().unwrap().flags;
        flags & sequence_status::CB_PATH_DOWN_SESSION != 0
    };
    let control = BackchannelCtlArgs {
        cb_program: 7,
        security: vec![CallbackSecurity::None],
    };
    session.run([Op::BackchannelCtl(control)]).await.unwrap();
    session.link().send(&bind).await.unwrap().ok().unwrap();
    assert!(!is_down().await);
    session.link().disconnect();
    eventually("word of the lost backchannel", is_down).await;
    session.link().send(&bind).await.unwrap().ok().unwrap();
    assert!(!is_down().await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_fills_its_slots_is_offered_no_more_than_it_asked_for() {
    let (cluster, _) = start().await;
    let session = session_with(
        &cluster,
        Options {
            slots: 2,
            ..Options::default()
        },
    )
    .await;
    let replies = join_all((0..100).map(|_| session.run([]))).await;
    for reply in replies {
        let result = *reply.unwrap().sequence().unwrap();
        assert_eq!((result.highest_slot, result.target_highest_slot), (1, 1));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_rebuilds_a_session_that_was_destroyed() {
    let (_cluster, session) = start().await;
    let (before, client) = (session.granted().session, session.server().client);
    session
        .link()
        .send([Op::DestroySession(before)])
        .await
        .unwrap()
        .ok()
        .unwrap();
    session
        .run(Compound::root().create("dir", CreateKind::Directory, 0o755))
        .await
        .unwrap();
    assert_ne!(session.granted().session, before);
    assert_eq!(session.server().client, client);
}
