//! The operations that make and end clients and sessions, which both kinds of server have.

use std::net::SocketAddr;

use weft_client::{Error, Link};
use weft_harness::Source;
use weft_proto::{nfs4::*, rpc::Credential};

use super::{Case, Stops, Trial};
use crate::guards::holder::{new_client, set_client_id, status_of};

/// Takes a new client through its life, as far as the operation `last`.
pub(super) fn case(trial: &Trial, at: (SocketAddr, u32), last: OpCode, stops: Stops) -> Case {
    let (source, user) = (trial.source, trial.caller.clone());
    Case::new(last, stops, async move {
        let link = source.link(at.0, at.1);
        let lived = live(source, (&link, &user), last).await;
        lived.map_or_else(status_of, |()| Status::Ok)
    })
}

async fn live(
    source: Source,
    (link, user): (&Link, &Credential),
    last: OpCode,
) -> Result<(), Error> {
    let run = async |op| Ok::<_, Error>(link.send_as(user, [op]).await?.ok()?);
    if last.is_v40_only() {
        let id = run(set_client_id(source)).await?.set_client_id()?.clone();
        if last == OpCode::SetClientIdConfirm {
            run(Op::SetClientIdConfirm(id)).await?;
        }
        return Ok(());
    }
    let hello = Op::ExchangeId(ExchangeIdArgs {
        owner: new_client(source),
        flags: 0,
        protect: ProtectArgs::None,
        implementation: None,
    });
    let id = run(hello).await?.exchange_id()?.clone();
    let channel = ChannelAttrs {
        max_request: 8192,
        max_response: 8192,
        max_response_cached: 4096,
        max_operations: 8,
        max_requests: 4,
        ..ChannelAttrs::default()
    };
    let create = Op::CreateSession(CreateSessionArgs {
        client: id.client,
        sequence: id.sequence,
        flags: 0,
        fore: channel,
        back: channel,
        cb_program: 0,
        security: Vec::new(),
    });
    if last == OpCode::ExchangeId {
        return Ok(());
    }
    let session = run(create).await?.create_session()?.session;
    let bind = Op::BindConnToSession(BindConnArgs {
        session,
        direction: WantedDirection::Fore,
        rdma: false,
    });
    let rest = [
        bind,
        Op::DestroySession(session),
        Op::DestroyClientId(id.client),
    ];
    let count = rest.iter().position(|op| op.code() == last);
    for op in rest.into_iter().take(count.map_or(0, |at| at + 1)) {
        run(op).await?;
    }
    Ok(())
}
