//! A portmapper that knows this server's programs and takes no others (RFC 1833).

use std::ops::RangeInclusive;

use bytes::Bytes;
use weft_proto::{
    nfs3::portmap::{self, Binding, Bindings, Mapping, Mappings},
    rpc::{self, Call, Outcome, Refusal},
    xdr::{Decoder, Xdr},
};

const VERSIONS: RangeInclusive<u32> = portmap::PORT_VERSION..=portmap::LAST_VERSION;

pub(in crate::server) struct Portmapper(Vec<Mapping>);

impl Portmapper {
    pub(super) fn new(offered: &[Mapping]) -> Self {
        let own = |protocol| {
            VERSIONS.map(move |version| Mapping {
                program: portmap::PROGRAM,
                version,
                protocol,
                port: portmap::PORT.into(),
            })
        };
        Self(
            own(portmap::TCP)
                .chain(own(portmap::UDP))
                .chain(offered.iter().copied())
                .collect(),
        )
    }

    /// Unless the version must be `exact`, any will do: the program itself says which it has.
    fn find(&self, program: u32, exact: Option<u32>, protocol: u32) -> Option<&Mapping> {
        self.0.iter().find(|known| {
            (known.program, known.protocol) == (program, protocol)
                && exact.is_none_or(|version| version == known.version)
        })
    }

    fn answer(&self, call: &Call) -> Result<Bytes, Refusal> {
        let (version, ip) = (call.procedure.version, call.connection.local().ip());
        let mut args = Decoder::new(call.body.clone());
        let garbage = |_| Refusal::GarbageArguments;
        Ok(match (call.procedure.number, version) {
            (portmap::SET | portmap::UNSET, _) => false.to_bytes(),
            (portmap::GET, portmap::PORT_VERSION) => {
                let wanted: Mapping = args.get().map_err(garbage)?;
                self.find(wanted.program, None, wanted.protocol)
                    .map_or(0, |found| found.port)
                    .to_bytes()
            }
            (number @ portmap::GET, _) | (number @ portmap::GET_EXACT, portmap::LAST_VERSION) => {
                let wanted: Binding = args.get().map_err(garbage)?;
                let is_udp = wanted.address.netid.starts_with(b"udp");
                let exact = (number == portmap::GET_EXACT).then_some(wanted.version);
                let found = self.find(
                    wanted.program,
                    exact,
                    if is_udp { portmap::UDP } else { portmap::TCP },
                );
                found
                    .map(|found| found.at(ip).address.address)
                    .unwrap_or_default()
                    .to_bytes()
            }
            (portmap::DUMP, portmap::PORT_VERSION) => Mappings {
                all: self.0.clone(),
            }
            .to_bytes(),
            (portmap::DUMP, _) => Bindings {
                all: self.0.iter().map(|known| known.at(ip)).collect(),
            }
            .to_bytes(),
            _ => return Err(Refusal::ProcedureUnavailable),
        })
    }
}

impl rpc::Service for Portmapper {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        (program == portmap::PROGRAM).then_some(VERSIONS)
    }

    async fn call(&self, call: Call) -> Outcome {
        self.answer(&call)
            .map_or_else(Outcome::Refuse, |reply| Outcome::Reply(reply.into()))
    }
}
