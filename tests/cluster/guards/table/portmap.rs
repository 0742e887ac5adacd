//! The rows of the portmapper, which tells anyone the same, and takes registrations from nobody.

use weft_harness::Program;
use weft_proto::{
    nfs3::{
        self,
        portmap::{self, Mapping},
    },
    xdr::Xdr,
};

use super::{ANYONE, Case, PROCEDURES_END, Trial, served_if, unlisted};
use crate::guards::line::Line;

pub(super) fn cases(trial: &Trial) -> Vec<Case> {
    let server = (trial.mds.ip(), portmap::PORT).into();
    let line = Line::new(trial.source, server, &trial.caller);
    let versions = portmap::PORT_VERSION..=portmap::LAST_VERSION;
    let numbers = versions.flat_map(|version| (0..PROCEDURES_END).map(move |it| (version, it)));
    numbers
        .map(|(version, it)| row(&line, version, it))
        .collect()
}

/// Its procedures are plain numbers, so one that has no row must be found not to be served.
fn row(line: &Line, version: u32, number: u32) -> Case {
    let program = Program(portmap::PROGRAM, version);
    let is_positive = match (number, version) {
        (portmap::SET | portmap::UNSET, _) => false,
        (portmap::GET | portmap::DUMP, _) | (portmap::GET_EXACT, portmap::LAST_VERSION) => true,
        _ => return unlisted(line, program, number, ANYONE),
    };
    let mapping = Mapping {
        program: nfs3::PROGRAM,
        version: nfs3::VERSION,
        protocol: portmap::TCP,
        port: 1,
    };
    let args = match version {
        portmap::PORT_VERSION => mapping.to_bytes(),
        _ => mapping.at([192, 0, 2, 1].into()).to_bytes(),
    };
    let line = line.clone();
    Case::new((program, number), ANYONE, async move {
        // The first word is a boolean, a port, or the length of an address.
        let first = line.call(program, number, args).await.map(|it| it.peek());
        first.map_or_else(|it| it, |it| served_if((it.unwrap() != 0) == is_positive))
    })
}
