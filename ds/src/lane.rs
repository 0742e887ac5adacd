//! The leader's reads and writes that come over a lane, and not over gRPC.

use std::sync::Arc;

use bytes::Bytes;
use weft_proto::{
    control::v1::Reports,
    lane::Request,
    rpc::{Call, Connection, Outcome},
};

use crate::{error::Result, job::Job, node::Core};

pub(crate) async fn serve(core: &Arc<Core>, call: Call) -> Outcome {
    match core.door.admit(&call) {
        Ok((request, receipt)) => match run(core, call.connection, request).await {
            Ok((reports, data)) => receipt.succeed(&reports, &data),
            Err(error) => receipt.fail(&error.into()),
        },
        Err(refusal) => Outcome::Refuse(refusal),
    }
}

async fn run(
    core: &Arc<Core>,
    lane: Connection,
    request: Request,
) -> Result<(Reports, [Bytes; 2])> {
    let (mut reports, mut data) = <(Reports, [Bytes; 2])>::default();
    match request {
        Request::Probe => {}
        Request::Read(read) => {
            let job = Job::new(core, read.stamp, read.facts)?.on_lane(lane);
            data = job.serve_read(read.offset, read.length).await?;
        }
        Request::Write(write) => {
            let job = Job::new(core, write.stamp, write.facts)?.on_lane(lane);
            reports = (job.serve_write(write.offset, write.data, write.stable)).await?;
        }
    }
    Ok((reports, data))
}
