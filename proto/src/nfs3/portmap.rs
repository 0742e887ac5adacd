//! The portmapper, which from version 3 on is called rpcbind (RFC 1833).

use std::net::SocketAddr;

use bytes::Bytes;

use crate::{
    nfs4::NetAddr,
    xdr::{Linked, xdr_struct},
};

pub const PROGRAM: u32 = 100_000;
pub const PORT: u16 = 111;

/// The version whose procedures take a [`Mapping`]. Later ones take a [`Binding`].
pub const PORT_VERSION: u32 = 2;
pub const ADDRESS_VERSION: u32 = 3;
pub const LAST_VERSION: u32 = 4;

pub const SET: u32 = 1;
pub const UNSET: u32 = 2;
/// GETPORT, or GETADDR.
pub const GET: u32 = 3;
pub const DUMP: u32 = 4;
/// GETVERSADDR, of version 4.
pub const GET_EXACT: u32 = 9;

/// Values of [`Mapping::protocol`].
pub const TCP: u32 = 6;
pub const UDP: u32 = 17;

xdr_struct! {
    #[derive(Copy)]
    struct Mapping { program: u32, version: u32, protocol: u32, port: u32 }
    struct Binding { program: u32, version: u32, address: NetAddr, owner: Bytes }
    struct Mappings { all: Vec<Mapping> as Linked }
    struct Bindings { all: Vec<Binding> as Linked }
}

impl Mapping {
    /// The same for the later versions, on a host with the address `ip`.
    pub fn at(&self, ip: std::net::IpAddr) -> Binding {
        let mut address = NetAddr::from(SocketAddr::new(ip, self.port as u16));
        if self.protocol == UDP {
            address.netid = [b"udp", &address.netid[3..]].concat().into();
        }
        Binding {
            program: self.program,
            version: self.version,
            address,
            owner: "weft".into(),
        }
    }
}
