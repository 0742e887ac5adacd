//! The rows of NFSv4.0, 4.1 and 4.2 at the metadata server.

use weft_client::Compound;
use weft_proto::{
    nfs4::*,
    xdr::{Decoder, Xdr},
};

use super::{
    ADMITTED, Barrier::*, CHANGES, Case, LOOKS, NEGOTIATES, READS, Stops, Trial, served_if,
    sessions,
};
use crate::guards::holder::{Held, Holder, Way, close, mode, set_xattr, status_of, unlock};

/// A client that has lost its export can give back what it holds. PUTFH tests the security.
const GIVES_BACK: Stops = &[Stranger, Security];
const NEGOTIATES_BY_NAME: Stops = &[Stranger, Denial, Port, Permission];

/// A client, and files that no case spoils for another.
pub(super) struct Files<'a> {
    pub trial: &'a Trial,
    pub holder: Holder,
    open: Held,
    /// An open, a lock and, from NFSv4.1 on, a delegation, each of a file of its own.
    pub states: Vec<Held>,
}

/// The operation with arguments that decode and mean nothing.
pub(super) fn blank(code: OpCode) -> Op {
    let filled = |word: u32| {
        let mut input = Decoder::new(word.to_bytes().repeat(64).into());
        Op::decode_body(code, &mut input).ok()
    };
    [0, 1, 4].into_iter().find_map(filled).unwrap()
}

pub(super) fn case(trial: &Trial, way: &Way, stops: Stops, ops: Compound) -> Case {
    let (way, user) = (way.clone(), trial.caller.clone());
    let name = format!("{:.200}", format!("{:?}", ops.as_ref().last()));
    let attempt = async move { way.status(&user, &ops).await };
    Case::new(format_args!("{name}"), stops, attempt)
}

impl<'a> Files<'a> {
    pub async fn new(trial: &'a Trial, minor_version: u32) -> Self {
        let holder = trial.holder(minor_version).await;
        let open = holder.open(share::BOTH).await;
        let write = open.at().write(open.stateid, 0, Stable::FileSync, "data");
        holder.run(write.op(Op::OpenAttr(true))).await;
        let mut states = vec![open.clone(), holder.locked().await];
        if minor_version > 0 {
            states.push(holder.delegated().await);
        }
        Self {
            trial,
            holder,
            open,
            states,
        }
    }

    pub async fn cases(&self) -> Vec<Case> {
        let (minor, mut cases) = (self.holder.minor_version, Vec::new());
        for &code in OpCode::ALL {
            let alone = || self.case(ADMITTED, Compound::new().op(blank(code)));
            if u32::from(code) > Op::LAST_CODES[minor as usize] {
                cases.push(alone().ending(Status::OpIllegal));
            } else if code.is_v40_only() && minor > 0 {
                cases.push(alone().ending(Status::NotSupp));
            } else {
                cases.extend(self.row(code).await);
            }
        }
        cases
    }

    fn case(&self, stops: Stops, ops: Compound) -> Case {
        case(self.trial, &self.holder.way, stops, ops)
    }

    /// A case for each kind of stateid that I/O may be done under.
    fn io(&self, stops: Stops, op: impl Fn(Stateid) -> Op) -> Vec<Case> {
        let special =
            [Stateid::ANONYMOUS, Stateid::READ_BYPASS].map(|it| self.open.at().op(op(it)));
        let real = self.states.iter().map(|it| it.at().op(op(it.stateid)));
        (real.chain(special).map(|ops| self.case(stops, ops))).collect()
    }

    /// ACCESS succeeds, and leaves out the bits that it refuses.
    fn access(&self, stops: Stops, bit: u32) -> Case {
        let (way, user) = (self.holder.way.clone(), self.trial.caller.clone());
        let ops = self.open.at().op(Op::Access(bit));
        let attempt = async move {
            let reply = way.send(&user, &ops).await;
            let has_bit = |it: Response| it.access().is_ok_and(|it| it.access == bit);
            reply.map_or_else(status_of, |it| served_if(has_bit(it)))
        };
        Case::new(Op::Access(bit), stops, attempt).wordless()
    }

    fn opens(&self) -> Vec<Case> {
        let holder = &self.holder;
        let name = |held: &Held| held.name.clone().into();
        let mut claims = vec![(holder.home(), Claim::Null(name(&self.open)))];
        if let [_, _, delegated] = &self.states[..] {
            let (stateid, name) = (delegated.stateid, name(delegated));
            claims.extend([
                (self.open.at(), Claim::Fh),
                (delegated.at(), Claim::DelegCurFh(stateid)),
                (holder.home(), Claim::DelegateCur { stateid, name }),
            ]);
        }
        let create = holder.opening(share::READ, true, Claim::Null(holder.new_name().into()));
        let mut cases = vec![self.case(CHANGES, holder.home().op(create))];
        for (stops, access) in [(READS, share::READ), (CHANGES, share::WRITE)] {
            for (at, claim) in claims.clone() {
                cases.push(self.case(stops, at.op(holder.opening(access, false, claim))));
            }
        }
        cases
    }

    async fn locks(&self) -> Vec<Case> {
        let (holder, mut cases) = (&self.holder, Vec::new());
        for (stops, kind) in [(READS, LockType::Read), (CHANGES, LockType::Write)] {
            let (open, lock) = (holder.open(share::BOTH).await, holder.locked().await);
            let locker = Locker::Existing {
                lock_stateid: lock.stateid,
                lock_seqid: lock.seqid,
            };
            cases.push(self.case(stops, holder.first_lock(kind, &open)));
            cases.push(self.case(stops, lock.at().op(holder.locking(kind, locker))));
        }
        cases
    }

    fn attribute_changes(&self) -> Vec<Case> {
        let size = Attrs {
            size: Some(4),
            ..Attrs::default()
        };
        let mut cases = self.io(CHANGES, |stateid| {
            let attrs = size.encode();
            Op::SetAttr(SetAttrArgs { stateid, attrs })
        });
        let touch = Attrs {
            time_modify_set: Some(attr::SetTime::Client(Time::default())),
            ..Attrs::default()
        };
        for attrs in [mode(0o600), touch] {
            cases.push(self.case(CHANGES, self.open.at().set_attr(self.open.stateid, &attrs)));
        }
        cases
    }

    async fn copies(&self) -> Vec<Case> {
        let to = self.holder.open(share::BOTH).await;
        let copy = |(source, destination)| {
            let op = Op::Copy(CopyArgs {
                range: CopyRange {
                    source,
                    destination,
                    source_offset: 0,
                    destination_offset: 0,
                    count: 1,
                },
                requirements: CopyRequirements::default(),
                source_servers: Vec::new(),
            });
            self.case(CHANGES, self.open.at().save_fh().put_fh(&to.fh).op(op))
        };
        let anonymous = (Stateid::ANONYMOUS, Stateid::ANONYMOUS);
        [(self.open.stateid, to.stateid), anonymous]
            .map(copy)
            .into()
    }

    async fn row(&self, code: OpCode) -> Vec<Case> {
        use OpCode::*;
        let (holder, open) = (&self.holder, &self.open);
        let one = |stops, ops| vec![self.case(stops, ops)];
        let on_file = |stops, op| one(stops, open.at().op(op));
        let alone = |op| one(ADMITTED, Compound::new().op(op));
        let failing = |cases: Vec<Case>, status| {
            Vec::from_iter(cases.into_iter().map(|it| it.ending(status)))
        };
        let name = || open.name.clone().into();
        let (offset, count) = (0, 1);
        let read = |stateid| ReadArgs {
            stateid,
            offset,
            count,
        };
        let range = |stateid| RangeArgs {
            stateid,
            offset,
            length: 1,
        };
        match code {
            PutFh => one(ADMITTED, open.at()),
            PutPubFh | PutRootFh => alone(blank(code)),
            SaveFh => on_file(ADMITTED, Op::SaveFh),
            RestoreFh => {
                let away = open.at().save_fh().op(Op::PutRootFh);
                one(LOOKS, away.op(Op::RestoreFh).get_fh())
            }
            GetFh => on_file(LOOKS, Op::GetFh),
            SecInfo => one(NEGOTIATES_BY_NAME, holder.home().op(Op::SecInfo(name()))),
            SecInfoNoName => on_file(NEGOTIATES, Op::SecInfoNoName(secinfo_style::CURRENT_FH)),

            Lookup => one(READS, holder.home().lookup(&open.name)),
            LookupP => one(READS, holder.home().op(Op::LookupP)),
            ReadDir => {
                let listing = ReadDirArgs {
                    cookie: 0,
                    verifier: [0; 8],
                    dir_count: 512,
                    max_count: 512,
                    attrs: Bitmap::of(&[attr::TYPE]),
                };
                one(READS, holder.home().op(Op::ReadDir(listing)))
            }
            ReadLink => {
                let (_, link) = holder.make(CreateKind::Symlink("target".into())).await;
                one(LOOKS, Compound::at(&link).op(Op::ReadLink))
            }
            Create => one(
                CHANGES,
                holder.home().create("made", CreateKind::Directory, 0o700),
            ),
            Link => {
                let across = open.at().save_fh().put_fh(&holder.directory);
                one(CHANGES, across.op(Op::Link("linked".into())))
            }
            Remove => one(
                CHANGES,
                holder.home().remove(holder.make(CreateKind::Fifo).await.0),
            ),
            Rename => {
                let (from, _) = holder.make(CreateKind::Fifo).await;
                one(CHANGES, holder.home().save_fh().rename(from, "renamed"))
            }

            Access => vec![
                self.access(READS, access::READ),
                self.access(CHANGES, access::MODIFY),
            ],
            GetAttr => one(LOOKS, open.at().get_attr(&[attr::SIZE])),
            Verify => on_file(LOOKS, Op::Verify(mode(0o600).encode())),
            NVerify => on_file(LOOKS, Op::NVerify(mode(0o777).encode())),
            SetAttr => self.attribute_changes(),
            OpenAttr => {
                let named = || open.at().op(Op::OpenAttr(false));
                let create = holder.opening(share::READ, true, Claim::Null("note".into()));
                vec![
                    self.case(LOOKS, named()),
                    self.case(CHANGES, named().op(create)),
                    self.case(CHANGES, holder.home().op(Op::OpenAttr(true))),
                ]
            }
            GetXattr => {
                holder.run(open.at().op(set_xattr())).await;
                on_file(READS, Op::GetXattr("name".into()))
            }
            SetXattr => on_file(CHANGES, set_xattr()),
            ListXattrs => {
                let (cookie, max_count) = (0, 512);
                on_file(LOOKS, Op::ListXattrs(ListXattrsArgs { cookie, max_count }))
            }
            RemoveXattr => on_file(CHANGES, Op::RemoveXattr("name".into())),

            Open => self.opens(),
            OpenConfirm => {
                let held = holder.unconfirmed(share::READ).await;
                let (stateid, seqid) = (held.stateid, held.seqid);
                one(
                    LOOKS,
                    held.at()
                        .op(Op::OpenConfirm(OpenConfirmArgs { stateid, seqid })),
                )
            }
            OpenDowngrade => {
                let held = holder.open(share::READ).await;
                let args = OpenDowngradeArgs {
                    stateid: held.stateid,
                    seqid: held.seqid,
                    share_access: share::READ,
                    share_deny: share::NONE,
                };
                one(LOOKS, held.at().op(Op::OpenDowngrade(args)))
            }
            Close => one(GIVES_BACK, close(&holder.open(share::BOTH).await)),
            DelegReturn if holder.minor_version == 0 => failing(
                on_file(GIVES_BACK, Op::DelegReturn(open.stateid)),
                Status::BadStateid,
            ),
            DelegReturn => {
                let held = holder.delegated().await;
                one(GIVES_BACK, held.at().op(Op::DelegReturn(held.stateid)))
            }
            Lock => self.locks().await,
            LockT => {
                let test = LockTArgs {
                    kind: LockType::Write,
                    offset,
                    length: 1,
                    owner: holder.new_owner(),
                };
                on_file(READS, Op::LockT(test))
            }
            LockU => one(GIVES_BACK, unlock(&holder.locked().await)),
            ReleaseLockOwner => alone(Op::ReleaseLockOwner(holder.new_owner())),
            TestStateid => alone(Op::TestStateid(vec![open.stateid])),
            FreeStateid => failing(alone(Op::FreeStateid(open.stateid)), Status::LocksHeld),

            Read => self.io(READS, |it| Op::Read(read(it))),
            ReadPlus => self.io(READS, |it| Op::ReadPlus(read(it))),
            Seek => {
                for held in &self.states {
                    holder
                        .run(held.at().write(held.stateid, 0, Stable::FileSync, "data"))
                        .await;
                }
                let what = seek::HOLE;
                self.io(READS, |stateid| {
                    Op::Seek(SeekArgs {
                        stateid,
                        offset,
                        what,
                    })
                })
            }
            Write => self.io(CHANGES, write),
            Allocate => self.io(CHANGES, |it| Op::Allocate(range(it))),
            Deallocate => self.io(CHANGES, |it| Op::Deallocate(range(it))),
            Copy => self.copies().await,
            Commit => one(LOOKS, open.at().commit()),

            LayoutGet => {
                let get = |held: &Held| {
                    [(READS, iomode::READ), (CHANGES, iomode::RW)]
                        .map(|(stops, it)| self.case(stops, held.at().layout_get(held.stateid, it)))
                };
                self.states.iter().flat_map(get).collect()
            }
            LayoutCommit => one(
                LOOKS,
                open.at().layout_commit(holder.layout(open).await.0, 1),
            ),
            LayoutReturn => {
                let held = holder.open(share::BOTH).await;
                one(
                    GIVES_BACK,
                    held.at().layout_return(holder.layout(&held).await.0),
                )
            }
            GetDeviceInfo => one(
                ADMITTED,
                Compound::new().get_device_info(holder.layout(open).await.1),
            ),
            GetDeviceList => {
                let args = GetDeviceListArgs {
                    layout_type: LAYOUT_FILES,
                    max_devices: 1,
                    cookie: 0,
                    verifier: [0; 8],
                };
                on_file(LOOKS, Op::GetDeviceList(args))
            }

            SetClientId | SetClientIdConfirm | ExchangeId | CreateSession | BindConnToSession
            | DestroySession | DestroyClientId => {
                let at = (self.trial.mds, holder.minor_version);
                vec![sessions::case(self.trial, at, code, ADMITTED)]
            }
            Renew => alone(Op::Renew(holder.client)),
            Sequence => one(ADMITTED, Compound::new()),
            BackchannelCtl => alone(blank(code)),
            ReclaimComplete => failing(alone(blank(code)), Status::CompleteAlready),

            SetSsv => failing(alone(blank(code)), Status::Inval),
            Illegal => failing(alone(Op::Illegal), Status::OpIllegal),
            OffloadCancel | OffloadStatus => {
                failing(on_file(LOOKS, blank(code)), Status::BadStateid)
            }
            DelegPurge | GetDirDelegation | WantDelegation | CopyNotify | IoAdvise
            | LayoutError | LayoutStats | WriteSame | Clone => {
                failing(on_file(LOOKS, blank(code)), Status::NotSupp)
            }
        }
    }
}

pub(super) fn write(stateid: Stateid) -> Op {
    Op::Write(WriteArgs {
        stateid,
        offset: 0,
        stable: Stable::Unstable,
        data: "x".into(),
    })
}
