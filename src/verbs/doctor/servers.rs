//! Finding the data servers' advertised addresses, and dialling each.

use std::{collections::BTreeMap, net::SocketAddr, time::Instant};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::time::timeout;
use weft_client::{Client, Compound, Error};
use weft_proto::{
    env::Env,
    handle::Handle,
    http,
    net::Address,
    nfs4::{DeviceId, FileDevice, GetDeviceListArgs, LAYOUT_FILES, NetAddr, Op},
};

use super::{Args, Check, Verdict, tidy};

const DIALS_IN_FLIGHT: usize = 64;
const DEVICES_MAX: u32 = 512;

/// Data servers, and whether the cluster takes each for down.
pub(super) type Servers = BTreeMap<SocketAddr, bool>;

/// The part of `/status.json` that matters here.
#[derive(Deserialize)]
struct Status {
    cluster: String,
    ds: Vec<Listed>,
}

#[derive(Deserialize)]
struct Listed {
    nfs_address: SocketAddr,
    state: String,
}

/// Those on the status page, or if that is out of reach, those that layouts have named.
pub(super) async fn list(env: &Env, client: &Client, args: &Args) -> Result<Servers> {
    // The port may belong to another cluster on the same host.
    let cluster = Handle::parse(client.root())
        .ok()
        .map(|it| format!("{:016x}", it.cluster.0));
    for address in &args.url.addresses {
        let port = args.status_port;
        let page = Address {
            port,
            ..address.clone()
        };
        if let Ok(Ok((_, json))) =
            timeout(args.timeout, http::fetch(env, &page, "/status.json")).await
            && let Ok(status) = serde_json::from_str::<Status>(&json)
            && cluster.as_ref() == Some(&status.cluster)
        {
            let mut servers = Servers::new();
            for ds in status.ds {
                // A server with a new disk has the address of its old self.
                *servers.entry(ds.nfs_address).or_insert(true) &= ds.state == "down";
            }
            return Ok(servers);
        }
    }
    let request = Compound::root().op(Op::GetDeviceList(GetDeviceListArgs {
        layout_type: LAYOUT_FILES,
        max_devices: DEVICES_MAX,
        cookie: 0,
        verifier: Default::default(),
    }));
    let (response, mut servers) = (client.session().call(request).await?, Servers::new());
    for &id in response.get_device_list().iter().flat_map(|it| &it.devices) {
        // A device may be retired at any time.
        if let Ok(device) = device(client, id).await {
            add(&mut servers, &device);
        }
    }
    Ok(servers)
}

pub(super) async fn device(client: &Client, id: DeviceId) -> Result<FileDevice, Error> {
    let response = client
        .session()
        .call(Compound::new().get_device_info(id))
        .await?;
    Ok(response.get_device_info()?.address.decode_files()?)
}

pub(super) fn add(servers: &mut Servers, device: &FileDevice) {
    for address in device
        .servers
        .iter()
        .flatten()
        .filter_map(NetAddr::socket_addr)
    {
        servers.entry(address).or_insert(false);
    }
}

pub(super) async fn dial_all(client: &Client, servers: Servers) -> Vec<Check> {
    let dials = stream::iter(servers).map(|(address, is_down)| dial(client, address, is_down));
    dials.buffered(DIALS_IN_FLIGHT).collect().await
}

async fn dial(client: &Client, address: SocketAddr, is_down: bool) -> Check {
    let (subject, began) = (format!("data server {address}"), Instant::now());
    if is_down {
        return Check::new(Verdict::Problem, &subject, "the cluster has lost it too")
            .remedy("Start it, or see what `weft status` advises.");
    }
    let cause = match client.session().connect_data_server(&[address]).await {
        Ok(session) => {
            let check = Check::answered(&subject, began);
            tidy(session.destroy()).await;
            return check;
        }
        Err(Error::Unreachable { cause, .. }) => cause,
        Err(error) => error.to_string(),
    };
    let remedy = match address.ip().is_loopback() {
        true => "A loopback address works only on the server's own machine".into(),
        false => format!("Open the way to port {} of that address", address.port()),
    };
    let finding = format!("cannot be used from here: {cause}");
    Check::new(Verdict::Problem, &subject, finding).remedy(format!(
        "{remedy}; or restart the server with an --advertise that clients can reach."
    ))
}
