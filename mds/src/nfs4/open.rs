//! OPEN and the operations that end or narrow what it gave (RFC 5661, 18.16; RFC 9754).

use bytes::Bytes;
use weft_proto::nfs4::{
    Bitmap, Claim, CreateHow, Delegation, Fattr, OpenArgs, OpenDowngradeArgs, OpenRes,
    ReadDelegation, Res, SpaceLimit, Stateid, Status, WhyNoDelegation, WriteDelegation, attr::Ace,
    open_result, share,
};

use super::{
    compound::Compound,
    names::change_info,
    status::{Outcome, require},
};
use crate::{
    error::Error,
    fs::{Name, namespace::Place},
    service::{self, IfTaken, NoDelegation, Opened, Step, Target, Wish},
    state::{Share, open::Reservation},
};

/// The bits of `share_access` that are about delegations.
const WISH_BITS: u32 = share::WANT_MASK
    | share::WANT_SIGNAL_DELEG_WHEN_RESRC_AVAIL
    | share::WANT_PUSH_DELEG_WHEN_UNCONTENDED
    | share::WANT_DELEG_TIMESTAMPS
    | share::WANT_OPEN_XOR_DELEGATION;

fn reservation(access: u32, deny: u32) -> Outcome<Reservation> {
    let access = Share::from_bits(access & !WISH_BITS).filter(|access| !access.is_empty());
    let (access, deny) = access.zip(Share::from_bits(deny)).ok_or(Status::Inval)?;
    Ok(Reservation { access, deny })
}

fn wish(access: u32) -> Outcome<Wish> {
    let (read, write) = match access & share::WANT_MASK {
        0 | share::WANT_ANY_DELEG => (true, true),
        share::WANT_READ_DELEG => (true, false),
        share::WANT_WRITE_DELEG => (false, true),
        share::WANT_NO_DELEG | share::WANT_CANCEL => (false, false),
        _ => return Err(Status::Inval.into()),
    };
    Ok(Wish {
        read,
        write,
        instead_of_open: access & share::WANT_OPEN_XOR_DELEGATION != 0,
    })
}

impl Compound {
    pub(super) fn open(&mut self, step: &mut Step<'_, '_>, args: &OpenArgs) -> Outcome {
        self.file()?;
        let (wanted, wish) = (
            reservation(args.share_access, args.share_deny)?,
            wish(args.share_access)?,
        );
        require(
            !self.is_v40() || args.share_access & WISH_BITS == 0,
            Status::Inval,
        )?;
        let (name, under) = match &args.claim {
            Claim::Fh | Claim::DelegCurFh(_) | Claim::DelegPrevFh if self.is_v40() => {
                return Err(Status::BadXdr.into());
            }
            Claim::Null(name) => (Some(name), None),
            Claim::Fh => (None, None),
            Claim::DelegateCur { stateid, name } => (Some(name), Some(self.named(stateid)?)),
            Claim::DelegCurFh(stateid) => (None, Some(self.named(stateid)?)),
            // State outlives every server, so there is never any to reclaim.
            Claim::Previous(_) => return Err(Status::NoGrace.into()),
            Claim::DelegatePrev(_) | Claim::DelegPrevFh => return Err(Status::NotSupp.into()),
        };
        self.require_reclaims_done(step)?;
        let (target, attrs_set) = self.target(step, name, args.create.as_ref())?;
        // RFC 5661 has WRONG_TYPE, which Linux turns into EIO. After SYMLINK it fails an open with
        // O_NOFOLLOW. Only ISDIR always has it look the name up and open the special file itself.
        let is_special = target.inode.require_file() == Err(Error::WrongType);
        require(!is_special || self.is_v40(), Status::IsDir)?;
        let wish = if under.is_some() || self.is_v40() {
            Wish::default()
        } else {
            wish
        };
        let opened = step.open(
            &self.caller,
            &target,
            (&args.owner.owner, wanted),
            under,
            wish,
        )?;

        let mut flags = open_result::LOCKTYPE_POSIX;
        if !self.is_v40() {
            flags |= open_result::PRESERVE_UNLINKED | open_result::MAY_NOTIFY_LOCK;
        }
        self.set_file(target.inode.id);
        // With no open, what follows in this request goes on under the delegation.
        let mut stateid = self.set_state(
            opened
                .open
                .or(opened.delegation.ok().map(|(state, _)| state)),
        )?;
        if opened.open.is_none() {
            (stateid, flags) = (Stateid::ANONYMOUS, flags | open_result::NO_OPEN_STATEID);
        }
        let delegation = self.delegation(&opened, args.share_access & share::WANT_MASK)?;
        Ok(Res::Open(OpenRes {
            stateid,
            change: change_info(target.change),
            flags,
            attrs_set,
            delegation,
        })
        .into())
    }

    /// The file to open, and the attributes that were set on it.
    fn target(
        &self,
        step: &mut Step<'_, '_>,
        name: Option<&Bytes>,
        how: Option<&CreateHow>,
    ) -> Outcome<(Target, Bitmap)> {
        let Some(name) = name else {
            require(how.is_none(), Status::Inval)?;
            return Ok((Target::existing(self.inode(step)?), Bitmap::EMPTY));
        };
        let place = Place {
            directory: self.file()?,
            name: &Name::new(name.clone())?,
        };
        let (if_taken, attrs): (_, &Fattr) = match how {
            None => {
                return Ok((
                    step.find_or_create(&self.caller, place, None)?,
                    Bitmap::EMPTY,
                ));
            }
            Some(CreateHow::Unchecked(attrs)) => (IfTaken::Open, attrs),
            Some(CreateHow::Guarded(attrs)) => (IfTaken::Fail, attrs),
            Some(CreateHow::Exclusive41 { verifier, attrs }) => {
                (IfTaken::Verify(u64::from_be_bytes(*verifier)), attrs)
            }
            Some(CreateHow::Exclusive(verifier)) if self.is_v40() => (
                IfTaken::Verify(u64::from_be_bytes(*verifier)),
                &Fattr::default(),
            ),
            // RFC 5661, 18.16.3 forbids it on a pNFS metadata server.
            Some(CreateHow::Exclusive(_)) => return Err(Status::Inval.into()),
        };
        let target = step.find_or_create(
            &self.caller,
            place,
            Some((if_taken, &self.initial(step, attrs)?)),
        )?;
        let set = match (target.created, target.truncate) {
            (true, _) => attrs.mask,
            (_, true) => Bitmap::of(&[weft_proto::nfs4::attr::SIZE]),
            _ => Bitmap::EMPTY,
        };
        Ok((target, set))
    }

    fn delegation(&self, opened: &Opened, want: u32) -> Outcome<Delegation> {
        let why = match (opened.delegation, want) {
            (Ok((state, held)), _) => {
                let stateid = service::stateid(self.client()?, state);
                // The entry allows nothing, so the client asks ACCESS for each user. The space limit
                // is none, so it flushes at close, and `close` still reports a full disk.
                let permissions = Ace {
                    who: Bytes::from_static(b"OWNER@"),
                    ..Ace::default()
                };
                if !held.write {
                    return Ok(Delegation::Read(ReadDelegation {
                        stateid,
                        recall: false,
                        permissions,
                    }));
                }
                return Ok(Delegation::Write(WriteDelegation {
                    stateid,
                    recall: false,
                    limit: SpaceLimit::Size(0),
                    permissions,
                }));
            }
            (Err(_), 0) => return Ok(Delegation::None),
            (Err(_), share::WANT_CANCEL) => WhyNoDelegation::Cancelled,
            (Err(NoDelegation::NotWanted), _) => WhyNoDelegation::NotWanted,
            (Err(NoDelegation::Resources), _) => WhyNoDelegation::Resource { will_signal: false },
            (Err(NoDelegation::HasOne { write: false }), share::WANT_WRITE_DELEG) => {
                WhyNoDelegation::NotSuppUpgrade
            }
            (Err(NoDelegation::HasOne { write: true }), share::WANT_READ_DELEG) => {
                WhyNoDelegation::NotSuppDowngrade
            }
            (Err(_), _) => WhyNoDelegation::Contention { will_push: false },
        };
        Ok(Delegation::NoneExt(why))
    }

    pub(super) fn open_downgrade(
        &mut self,
        step: &mut Step<'_, '_>,
        args: &OpenDowngradeArgs,
    ) -> Outcome {
        let state = self.state(step, &args.stateid)?;
        let downgraded = step.downgrade(state, reservation(args.share_access, args.share_deny)?)?;
        Ok(Res::OpenDowngrade(self.set_state(Some(downgraded))?).into())
    }

    pub(super) fn close(&mut self, step: &mut Step<'_, '_>, stateid: &Stateid) -> Outcome {
        let state = self.state(step, stateid)?;
        require(state.as_open().is_some(), Status::BadStateid)?;
        step.release(&state)?;
        let ended = self.set_state(None)?;
        // NFSv4.0 has no stateid that stands for none.
        let next = Stateid {
            seqid: stateid.seqid.wrapping_add(1),
            ..*stateid
        };
        Ok(Res::Close(if self.is_v40() { next } else { ended }).into())
    }

    pub(super) fn deleg_return(&self, step: &mut Step<'_, '_>, stateid: &Stateid) -> Outcome {
        let state = self.state(step, stateid)?;
        require(state.as_delegation().is_some(), Status::BadStateid)?;
        step.release(&state)?;
        Ok(Res::DelegReturn.into())
    }
}
