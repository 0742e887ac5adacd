//! The rows of NFSv4.1 and 4.2 at a data server, which knows the rules only through its grants.

use weft_client::Compound;
use weft_proto::nfs4::*;

use super::{
    ANYONE, CHANGES, Case, LOOKS, READS,
    nfs4::{Files, blank, case, write},
    sessions,
};
use crate::guards::holder::{Held, Way};

pub(super) async fn cases(files: &Files<'_>) -> Vec<Case> {
    let (trial, holder) = (files.trial, &files.holder);
    let session = holder.session().connect_data_server(&[trial.ds]).await;
    let way = Way::Session(session.unwrap());
    // So the data server has a grant for each state, which the rule must overcome.
    for held in &files.states {
        holder.layout(held).await;
        let written = way
            .status(&holder.user, &held.at().op(write(held.stateid)))
            .await;
        assert_eq!(written, Status::Ok);
    }
    let rows = OpCode::ALL.iter().map(|code| row(files, &way, *code));
    rows.flatten().collect()
}

fn row(files: &Files<'_>, way: &Way, code: OpCode) -> Vec<Case> {
    use OpCode::*;
    let (trial, minor) = (files.trial, files.holder.minor_version);
    let io = |stops, ops: fn(&Held) -> Compound| {
        let each = files.states.iter();
        Vec::from_iter(each.map(|held| case(trial, way, stops, ops(held))))
    };
    let ending = |status| {
        let ops = files.states[0].at().op(blank(code));
        vec![case(trial, way, ANYONE, ops).ending(status)]
    };
    if u32::from(code) > Op::LAST_CODES[minor as usize] {
        return ending(Status::OpIllegal);
    }
    match code {
        Read => io(READS, |held| held.at().read(held.stateid, 0, 1)),
        Write => io(CHANGES, |held| held.at().op(write(held.stateid))),
        Commit => io(LOOKS, |held| held.at().commit()),
        PutFh => io(ANYONE, Held::at),
        Sequence => vec![case(trial, way, ANYONE, Compound::new())],
        SecInfoNoName | ReclaimComplete | BackchannelCtl => ending(Status::Ok),
        ExchangeId | CreateSession | BindConnToSession | DestroySession | DestroyClientId => {
            vec![sessions::case(trial, (trial.ds, minor), code, ANYONE)]
        }
        SetSsv => ending(Status::Inval),
        Illegal => ending(Status::OpIllegal),
        Access | Allocate | Clone | Close | Copy | CopyNotify | Create | Deallocate
        | DelegPurge | DelegReturn | FreeStateid | GetAttr | GetDeviceInfo | GetDeviceList
        | GetDirDelegation | GetFh | GetXattr | IoAdvise | LayoutCommit | LayoutError
        | LayoutGet | LayoutReturn | LayoutStats | Link | ListXattrs | Lock | LockT | LockU
        | Lookup | LookupP | NVerify | OffloadCancel | OffloadStatus | Open | OpenAttr
        | OpenConfirm | OpenDowngrade | PutPubFh | PutRootFh | ReadDir | ReadLink | ReadPlus
        | ReleaseLockOwner | Remove | RemoveXattr | Rename | Renew | RestoreFh | SaveFh
        | SecInfo | Seek | SetAttr | SetClientId | SetClientIdConfirm | SetXattr | TestStateid
        | Verify | WantDelegation | WriteSame => ending(Status::NotSupp),
    }
}
