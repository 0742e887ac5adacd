//! Answering admin verbs about files and clients.

use bytes::Bytes;
use tonic::{Request, Response, Status};
use weft_proto::{
    control::v1::{self, inspect_server::Inspect, layout_reply},
    format::Format,
    id::FileId,
};

use super::Step;
use crate::{
    fleet,
    fs::{self, Inode, Policy},
    server::Reigns,
    state::{
        self, Client, ClientId, Holding, Share, State, StateId,
        client::{CLIENTS, Totals},
    },
};

/// How many clients, or states, one reply covers.
const PAGE: usize = 64;

/// The most ranges of one lock owner that a listing shows.
const MAX_RANGES_SHOWN: usize = 256;

/// The `Inspect` gRPC service.
pub(crate) struct InspectService(pub(crate) Reigns);

type Reply<T> = tonic::Result<Response<T>>;

impl InspectService {
    async fn run<T>(&self, run: impl FnOnce(&mut Step<'_, '_>) -> tonic::Result<T>) -> Reply<T> {
        self.0.current()?.service.run(run).await?.map(Response::new)
    }
}

#[tonic::async_trait]
impl Inspect for InspectService {
    async fn policy(&self, request: Request<v1::PolicyRequest>) -> Reply<v1::PolicyReply> {
        self.run(|step| step.policy(request.get_ref())).await
    }

    async fn layout(&self, request: Request<v1::LayoutRequest>) -> Reply<v1::LayoutReply> {
        let path = &request.get_ref().path;
        let file = self.run(|step| step.resolve(path)).await?.into_inner().id;
        // With a data server away, the last known size will do.
        let _ = self.0.current()?.service.refresh(file).await?;
        self.run(|step| step.describe_layout(path)).await
    }

    async fn clients(&self, request: Request<v1::ClientsRequest>) -> Reply<v1::ClientsReply> {
        self.run(|step| {
            let page = CLIENTS.scan(
                step.txn,
                &(),
                request.get_ref().after.map(ClientId).as_ref(),
                PAGE,
            );
            let next = page.last().map(|(id, _)| id.0);
            let present = page
                .into_iter()
                .filter(|(_, client)| client.confirmed && !client.evicted);
            Ok(v1::ClientsReply {
                clients: present
                    .map(|(_, client)| step.describe_client(client))
                    .collect(),
                next,
            })
        })
        .await
    }

    async fn client_states(
        &self,
        request: Request<v1::ClientStatesRequest>,
    ) -> Reply<v1::ClientStatesReply> {
        let v1::ClientStatesRequest { client, after } = request.into_inner();
        self.run(|step| {
            let held = state::held_by(
                step.txn,
                step.known_client(client)?.id,
                StateId(after),
                PAGE,
            );
            let files: Vec<FileId> = held.iter().map(|state| state.file).collect();
            let paths = fs::paths_of(step.txn, &files);
            let describe = |state: &State| {
                describe_state(
                    state,
                    paths.get(&state.file).cloned().unwrap_or_default().into(),
                )
            };
            Ok(v1::ClientStatesReply {
                states: held.iter().flat_map(describe).collect(),
                next: held.last().map(|state| state.id.0),
            })
        })
        .await
    }

    async fn evict(&self, request: Request<v1::EvictRequest>) -> Reply<v1::EvictReply> {
        let (service, id) = (&self.0.current()?.service, request.get_ref().client);
        let mut released = service.released.subscribe();
        let evict = |step: &mut Step<'_, '_>| {
            step.known_client(id)
                .map(|client| step.evict(client, "an administrator asked for it"))
        };
        service.run(evict).await??;
        while service
            .leader
            .run(|txn| Totals::of(txn, ClientId(id)).states())
            .await?
            > 0
        {
            tokio::select! {
                biased;
                () = service.env.stopped() => {}
                _ = released.changed() => {}
            }
        }
        Ok(Response::new(v1::EvictReply {}))
    }
}

fn to_wire(
    Policy {
        stripe_unit,
        width,
        copies,
    }: Policy,
) -> Option<v1::StripePolicy> {
    Some(v1::StripePolicy {
        stripe_unit,
        width,
        copies,
    })
}

impl Step<'_, '_> {
    fn resolve(&self, path: &Bytes) -> tonic::Result<Inode> {
        fs::resolve(self.txn, path).map_err(|error| {
            let path = String::from_utf8_lossy(path);
            Status::not_found(format!(
                "{path}: {error}; give a path from the cluster's root, not from a mount point"
            ))
        })
    }

    fn known_client(&self, id: u64) -> tonic::Result<Client> {
        let unknown = || {
            Status::not_found(format!(
                "there is no client {id:016x}; `weft clients` lists them"
            ))
        };
        CLIENTS.get(self.txn, &ClientId(id)).ok_or_else(unknown)
    }

    fn policy(&mut self, request: &v1::PolicyRequest) -> tonic::Result<v1::PolicyReply> {
        let mut directory = self.resolve(&request.path)?;
        if !directory.is_directory() {
            return Err(Status::invalid_argument(
                "only a directory has a policy; `weft layout` shows how a file is striped",
            ));
        }
        let v1::StripePolicy {
            stripe_unit,
            width,
            copies,
        } = request.set.unwrap_or_default();
        let kept = directory
            .policy
            .filter(|_| !request.reset)
            .unwrap_or_default();
        let policy = Policy {
            stripe_unit,
            width,
            copies,
        }
        .or(kept);
        policy.check().map_err(Status::invalid_argument)?;
        if request.atime.is_some() && crate::replica::format(self.txn) < Format::CHECKED {
            return Err(Status::failed_precondition(
                "a policy on access times needs format 2; run `weft upgrade` first",
            ));
        }
        let atime = (request.atime).or(directory.keeps_atime.filter(|_| !request.reset));
        if (policy, atime) != (directory.policy.unwrap_or_default(), directory.keeps_atime) {
            directory.keeps_atime = atime;
            directory.policy = Some(policy).filter(|policy| *policy != Policy::default());
            directory.save(self.txn);
        }
        let (width, copies) = self.service.fleet.default_shape();
        let defaults = Policy {
            stripe_unit: Some(Policy::DEFAULT_STRIPE_UNIT),
            width: Some(width),
            copies: Some(copies),
        };
        Ok(v1::PolicyReply {
            policy: to_wire(policy),
            defaults: to_wire(defaults),
            atime: Some(self.keeps_atime(&directory)),
            has_own_atime: atime.is_some(),
        })
    }

    fn describe_layout(&self, path: &Bytes) -> tonic::Result<v1::LayoutReply> {
        let inode = self.resolve(path)?;
        if !inode.is_file() {
            return Err(Status::invalid_argument(
                "only a regular file has a layout; `weft policy` shows a directory's striping",
            ));
        }
        let planned = inode
            .policy
            .and_then(|policy| policy.stripe_unit)
            .unwrap_or(Policy::DEFAULT_STRIPE_UNIT);
        let mut reply = v1::LayoutReply {
            file: inode.id.0,
            size: inode.size,
            stripe_unit: planned,
            stripes: Vec::new(),
        };
        if let Some(content) = &inode.content {
            reply.stripe_unit = content.stripe_unit;
            reply
                .stripes
                .extend(
                    content
                        .stripe_groups()
                        .map(|(index, group)| layout_reply::Stripe {
                            group: group.0,
                            copies: fleet::copies(self.txn, group),
                            allocated_bytes: content.allocated_bytes_of(index),
                        }),
                );
        }
        Ok(reply)
    }

    fn describe_client(&self, client: Client) -> v1::ClientInfo {
        let Totals {
            opens,
            locks,
            delegations,
            layouts,
            ..
        } = Totals::of(self.txn, client.id);
        let renewed = self
            .memory
            .leases
            .get(&client.id)
            .map_or(self.uptime, |lease| lease.renewed);
        v1::ClientInfo {
            id: client.id.0,
            version: match client.lock_host {
                true => "3".into(),
                false => format!("4.{}", client.minor_version),
            },
            silent_seconds: self.uptime.saturating_sub(renewed).as_secs(),
            expired: !self.has_lease(client.id),
            address: client.address,
            owner: client.owner,
            opens,
            locks,
            delegations,
            layouts,
        }
    }
}

fn describe_state(state: &State, path: Bytes) -> Vec<v1::StateInfo> {
    let info = |kind: &str, io: Share| v1::StateInfo {
        kind: kind.into(),
        file: state.file.0,
        path: path.clone(),
        read: io.contains(Share::READ),
        write: io.contains(Share::WRITE),
        recalled: state.recalled,
        ..Default::default()
    };
    match &state.holding {
        Some(Holding::Open(open)) => vec![info("open", open.access())],
        Some(Holding::Delegation(delegation)) => vec![info("delegation", delegation.access())],
        Some(Holding::Layout(layout)) => vec![info("layout", layout.modes() | Share::READ)],
        Some(Holding::Locks(locks)) => (locks.ranges.iter().take(MAX_RANGES_SHOWN))
            .map(|range| v1::StateInfo {
                offset: Some(range.first),
                length: Some(range.length()).filter(|length| *length != u64::MAX),
                ..info(
                    "lock",
                    if range.exclusive {
                        Share::WRITE
                    } else {
                        Share::READ
                    },
                )
            })
            .collect(),
        None => Vec::new(),
    }
}
