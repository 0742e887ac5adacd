//! What an operator can ask of the data servers that stay: drain and rebalance.

use tonic::Status;
use weft_proto::{
    control::v1::DrainRequest,
    id::DsId,
    net::{Address, port},
};

use super::{
    Fleet,
    topology::{Edit, Server, Topology},
};

impl Fleet {
    /// Changes the tables, and waits until that is committed.
    pub(super) async fn commit<T>(
        &self,
        work: impl FnOnce(&mut Edit) -> Result<T, Status>,
    ) -> Result<T, Status> {
        self.leader.run(|txn| self.edit(txn, work)).await?
    }

    pub(super) async fn drain(&self, request: DrainRequest) -> Result<DsId, Status> {
        self.commit(|edit| {
            let id = find(edit, &request.server, |server| server.up)?;
            let server = edit
                .servers
                .get(&id)
                .ok_or_else(|| unknown(&request.server))?;
            if !request.cancel && !server.draining {
                let least = self.settings.min_copies_in(edit.format);
                check_room_without(edit, id, least, request.force)?;
            }
            let server = Server {
                draining: !request.cancel,
                ..server.clone()
            };
            edit.put_server(id, server);
            // The cluster is smaller on purpose, so the copies that it cannot hold are not lost.
            if request.force {
                let able = edit.able_servers() as u32;
                edit.header_mut().servers_expected = edit.header.servers_expected.min(able);
            }
            Ok(id)
        })
        .await
    }

    pub(super) async fn rebalance(&self, cancel: bool) -> Result<(), Status> {
        self.commit(|edit| {
            edit.header_mut().rebalancing = !cancel;
            Ok(())
        })
        .await
    }
}

fn unknown(text: &str) -> Status {
    Status::not_found(format!(
        "there is no data server {text}; `weft status` lists them"
    ))
}

/// The data server that an operator means. Of several at one address, `is_meant` picks.
pub(super) fn find(
    topology: &Topology,
    text: &str,
    is_meant: impl Fn(&Server) -> bool,
) -> Result<DsId, Status> {
    // After a restore, a group may be waiting for a server that never registers.
    let is_restoring = topology.groups.values().any(|group| group.restored);
    let is_known = |id: &DsId| topology.servers.contains_key(id) || is_restoring;
    if let Some(id) = text.parse().ok().map(DsId).filter(is_known) {
        return Ok(id);
    }
    let wanted = Address::parse(text, 1).map_err(|it| Status::invalid_argument(it.to_string()))?;
    let matches = |address: &String| {
        let address = Address::parse(address, 1);
        address.is_ok_and(|it| it.host == wanted.host && [1, it.port].contains(&wanted.port))
    };
    let mut found: Vec<_> = (topology.servers.iter())
        .filter(|(_, server)| matches(&server.control_address) || matches(&server.nfs_address))
        .collect();
    // The status leaves out the default port, so a bare host means the server that has it.
    let printed = Address::parse(text, port::DS_GRPC).map_or(String::new(), |it| it.to_string());
    if found.iter().any(|(_, it)| it.control_address == printed) {
        found.retain(|(_, it)| it.control_address == printed);
    }
    if found
        .windows(2)
        .all(|it| it[0].1.control_address == it[1].1.control_address)
        && found.iter().any(|(_, server)| is_meant(server))
    {
        found.retain(|(_, server)| is_meant(server));
    }
    match found[..] {
        [] => Err(unknown(text)),
        [(&id, _)] => Ok(id),
        _ => {
            let describe = |(id, it): &(&DsId, &Server)| format!("{id} at {}", it.control_address);
            let choices: Vec<_> = found.iter().map(describe).collect();
            Err(Status::invalid_argument(format!(
                "{text} could be any of the data servers {}; give the id",
                choices.join(", ")
            )))
        }
    }
}

fn check_room_without(
    topology: &Topology,
    id: DsId,
    min_copies: u32,
    force: bool,
) -> Result<(), Status> {
    let left = topology.able_servers() - 1;
    let wanted = topology.groups_of(id).map(|group| group.copies).max();
    match wanted {
        Some(_) if left == 0 => Err(Status::failed_precondition(
            "no other data server could take its data; add one first",
        )),
        Some(wanted) if left < wanted.min(min_copies) as usize => {
            Err(Status::failed_precondition(format!(
                "only {left} data server(s) would be left, so writes would wait for good; add one \
                 first, or restart the metadata servers with a lower --min-copies"
            )))
        }
        Some(wanted) if left < wanted as usize && !force => {
            Err(Status::failed_precondition(format!(
                "{wanted} copies are wanted and only {left} data server(s) would be left; add one \
             first, or pass --force to keep fewer copies"
            )))
        }
        _ => Ok(()),
    }
}
