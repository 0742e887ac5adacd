//! pNFS devices. Each is one fixed list of data servers' addresses, and its number is never reused.

use bytes::Bytes;
use prost::Message;
use weft_proto::id::{DsId, Generation};

use super::ClientId;
use crate::{
    fs::volume::{self, Counter},
    store::{Table, TableId, Txn, id_keys},
};

weft_proto::id_type! {
    pub(crate) DeviceNumber;
}
id_keys!(DeviceNumber);

pub(crate) const DEVICES: Table<DeviceNumber, Device> = Table::new(TableId::Devices);
const BY_SERVERS: Table<Bytes, DeviceNumber> = Table::new(TableId::DeviceNumbers);

/// Who wants to hear when a device goes.
pub(crate) const SUBSCRIPTIONS: Table<(ClientId, DeviceNumber), ()> =
    Table::new(TableId::DeviceSubscriptions);

#[derive(Clone, PartialEq, Eq, prost::Message)]
pub(crate) struct Server {
    #[prost(message, required, tag = "1")]
    pub(crate) id: DsId,
    /// `IP:PORT`.
    #[prost(string, tag = "2")]
    pub(crate) address: String,
}

#[derive(Clone, PartialEq, Eq, prost::Message)]
pub(crate) struct Device {
    /// The primary of each stripe index.
    #[prost(message, repeated, tag = "1")]
    pub(crate) servers: Vec<Server>,
}

impl Device {
    pub(crate) fn number(&self, txn: &Txn<'_>) -> Option<DeviceNumber> {
        BY_SERVERS.get(txn, &self.key())
    }

    /// The device's number, which it gets now if it has none.
    pub(crate) fn register(&self, txn: &mut Txn<'_>, generation: Generation) -> DeviceNumber {
        self.number(txn).unwrap_or_else(|| {
            let number = DeviceNumber(volume::next_id(txn, Counter::Device, generation));
            DEVICES.put(txn, &number, self);
            BY_SERVERS.put(txn, &self.key(), &number);
            number
        })
    }

    pub(crate) fn retire(&self, txn: &mut Txn<'_>, number: DeviceNumber) {
        DEVICES.delete(txn, &number);
        BY_SERVERS.delete(txn, &self.key());
    }

    fn key(&self) -> Bytes {
        self.encode_to_vec().into()
    }
}
