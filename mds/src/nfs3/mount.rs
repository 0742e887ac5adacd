//! MOUNT (RFC 1813, appendix I): the handle of any directory, by its path.

use std::{collections::BTreeSet, net::IpAddr, sync::Arc};

use bytes::Bytes;
use ipnet::IpNet;
use parking_lot::Mutex;
use weft_proto::{
    nfs3::{
        Status,
        mount::{DumpRes, Export, ExportRes, MountRes, Mounted, Path, Procedure},
    },
    rpc::{Call, Flavor, Outcome, Refusal},
    xdr::{Decoder, Encoder, Xdr},
};

use super::{call::PATIENCE, status::status_of};
use crate::{
    error::Error,
    replica::Deposed,
    service::{Caller, Patience, Service, Step},
};

/// With paths of the greatest length, a list of this many still fits in a reply.
const MAX_MOUNTS_PER_HOST: usize = 960;
const MAX_MOUNTS: usize = 16_384;

/// Who has mounted what in this term. It only informs: nothing depends on it.
#[derive(Default)]
pub(crate) struct Mounts(Mutex<BTreeSet<(IpAddr, Bytes)>>);

impl Mounts {
    pub(crate) async fn serve(&self, service: &Arc<Service>, call: Call) -> Outcome {
        let Some(procedure) = Procedure::from_code(call.procedure.number) else {
            return Outcome::Refuse(Refusal::ProcedureUnavailable);
        };
        let host = call.connection.peer().ip().to_canonical();
        let path = Decoder::new(call.body.clone()).get::<Path>();
        let mut reply = Encoder::new();
        match (procedure, path) {
            (Procedure::Mount, Ok(Path { path })) => {
                match mount(service, &call, &path).await {
                    Ok(Ok(mounted)) => {
                        self.add(host, path);
                        reply.put(&Status::Ok).put(&mounted)
                    }
                    Ok(Err(error)) => reply.put(&status_of(error)),
                    Err(_) => return Outcome::Close,
                };
            }
            (Procedure::Unmount, Ok(Path { path })) => drop(self.0.lock().remove(&(host, path))),
            (Procedure::Mount | Procedure::Unmount, Err(_)) => {
                return Outcome::Refuse(Refusal::GarbageArguments);
            }
            (Procedure::UnmountAll, _) => self.0.lock().retain(|(known, _)| *known != host),
            // Both give a list, which is empty for a stranger.
            (Procedure::Dump | Procedure::Export, _) if !service.admits(host) => {
                false.encode(&mut reply)
            }
            (Procedure::Dump, _) => self.dump(host).encode(&mut reply),
            (Procedure::Export, _) => exports(service, host).encode(&mut reply),
        }
        Outcome::Reply(reply)
    }

    fn add(&self, host: IpAddr, path: Bytes) {
        let mut mounts = self.0.lock();
        if mounts.len() < MAX_MOUNTS && paths_of(&mounts, host).count() < MAX_MOUNTS_PER_HOST {
            mounts.insert((host, path));
        }
    }

    /// A host is shown only its own mounts.
    fn dump(&self, host: IpAddr) -> DumpRes {
        let listed = |path: &Bytes| Mounted {
            host: host.to_string().into(),
            path: path.clone(),
        };
        DumpRes {
            mounts: paths_of(&self.0.lock(), host).map(listed).collect(),
        }
    }
}

fn paths_of(mounts: &BTreeSet<(IpAddr, Bytes)>, host: IpAddr) -> impl Iterator<Item = &Bytes> {
    let from = mounts.range((host, Bytes::new())..);
    from.map_while(move |(known, path)| (*known == host).then_some(path))
}

async fn mount(
    service: &Arc<Service>,
    call: &Call,
    path: &Bytes,
) -> Result<Result<MountRes, Error>, Deposed> {
    if !service.admits(call.connection.peer().ip()) {
        return Ok(Err(Error::Access));
    }
    let find = |step: &mut Step<'_, '_>, caller: &mut Caller| step.mount(caller, path);
    let found = service
        .perform(&mut Caller::of(call), Patience::of(PATIENCE), find)
        .await?;
    Ok(found.map(|(root, flavors)| MountRes {
        root: service.handle(root),
        flavors: flavors.into_iter().map(Flavor::pseudo_flavor).collect(),
    }))
}

/// A host is shown only the exports that are open to it.
fn exports(service: &Service, host: IpAddr) -> ExportRes {
    let export = |(path, network): (Bytes, IpNet)| Export {
        path,
        hosts: vec![network.to_string().into()],
    };
    ExportRes {
        exports: service.exports_for(host).into_iter().map(export).collect(),
    }
}
