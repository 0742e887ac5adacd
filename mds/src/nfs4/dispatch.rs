//! Which function runs each operation.

use weft_proto::{
    id::FileId,
    nfs4::{Op, Res, Status},
};

use super::{compound::Compound, status::Outcome};
use crate::service::Step;

impl Compound {
    pub(super) fn dispatch(&mut self, step: &mut Step<'_, '_>, op: &Op) -> Outcome {
        self.enter(step, op)?;
        match op {
            // session.rs
            Op::ExchangeId(args) => self.exchange_id(step, args),
            Op::CreateSession(args) => self.create_session(step, args),
            Op::DestroySession(id) => self.destroy_session(step, *id),
            Op::DestroyClientId(id) => self.destroy_client_id(step, *id),
            Op::BindConnToSession(args) => self.bind_conn_to_session(step, args),
            Op::BackchannelCtl(args) => self.backchannel_ctl(step, args),
            Op::ReclaimComplete(one_fs) => self.reclaim_complete(step, *one_fs),

            // names.rs and security.rs
            Op::PutFh(handle) => self.put(step, step.service.file_of(handle)?, Res::PutFh),
            Op::PutRootFh => self.put(step, FileId::ROOT, Res::PutRootFh),
            Op::PutPubFh => self.put(step, FileId::ROOT, Res::PutPubFh),
            Op::GetFh => Ok(Res::GetFh(step.service.handle(self.file()?)).into()),
            Op::SaveFh => self.save_fh(),
            Op::RestoreFh => self.restore_fh(step),
            Op::Lookup(name) => self.lookup(step, name),
            Op::LookupP => self.lookup_parent(step),
            Op::OpenAttr(make) => self.open_attr(step, *make),
            Op::SecInfo(name) => self.sec_info(step, name),
            Op::SecInfoNoName(style) => self.sec_info_no_name(step, *style),
            Op::Create(args) => self.create(step, args),
            Op::Link(name) => self.link(step, name),
            Op::Remove(name) => self.remove(step, name),
            Op::Rename(args) => self.rename(step, args),
            Op::ReadLink => self.read_link(step),
            Op::ReadDir(args) => self.read_dir(step, args),

            // get_attributes.rs, set_attributes.rs and xattr.rs
            Op::Access(wanted) => self.access(step, *wanted),
            Op::GetAttr(wanted) => self.get_attr(step, *wanted),
            Op::Verify(expected) => self.verify(step, expected, true),
            Op::NVerify(expected) => self.verify(step, expected, false),
            Op::SetAttr(args) => self.set_attr(step, args),
            Op::GetXattr(name) => self.get_xattr(step, name),
            Op::SetXattr(args) => self.set_xattr(step, args),
            Op::RemoveXattr(name) => self.remove_xattr(step, name),
            Op::ListXattrs(args) => self.list_xattrs(step, args),

            // open.rs and lock.rs
            Op::Open(args) => self.open(step, args),
            Op::OpenDowngrade(args) => self.open_downgrade(step, args),
            Op::Close(args) => self.close(step, &args.stateid),
            Op::DelegReturn(stateid) => self.deleg_return(step, stateid),
            Op::Lock(args) => self.lock(step, args),
            Op::LockT(args) => self.lock_test(step, args),
            Op::LockU(args) => self.unlock(step, args),
            Op::TestStateid(stateids) => self.test_stateid(step, stateids),
            Op::FreeStateid(stateid) => self.free_stateid(step, stateid),

            // io.rs
            Op::Read(args) => self.read(step, args),
            Op::ReadPlus(args) => self.read_plus(step, args),
            Op::Write(args) => self.write(step, args),
            Op::Commit(args) => self.commit(step, args),
            Op::Allocate(args) => self.allocate(step, args),
            Op::Deallocate(args) => self.deallocate(step, args),
            Op::Seek(args) => self.seek(step, args),
            Op::Copy(args) => self.copy(step, args),

            // layout.rs
            Op::LayoutGet(args) => self.layout_get(step, args),
            Op::LayoutCommit(args) => self.layout_commit(step, args),
            Op::LayoutReturn(args) => self.layout_return(step, args),
            Op::GetDeviceInfo(args) => self.get_device_info(step, args),
            Op::GetDeviceList(args) => self.get_device_list(step, args),

            _ => Err(refusal(op).into()),
        }
    }
}

/// The answer to an operation that can never succeed here.
fn refusal(op: &Op) -> Status {
    match op {
        Op::Sequence(_) => Status::SequencePos,
        Op::Illegal => Status::OpIllegal,
        // No client is given SP4_SSV (RFC 5661, 18.47.3).
        Op::SetSsv(_) => Status::Inval,
        // Every COPY is synchronous, so none has a stateid.
        Op::OffloadCancel(_) | Op::OffloadStatus(_) => Status::BadStateid,
        _ => Status::NotSupp,
    }
}
