//! SETATTR, and the setters that the table of attributes names.

use bytes::Bytes;
use weft_proto::nfs4::{
    self, Attrs, Fattr, FileLayoutHint, Res, SetAttrArgs, Status,
    attr::{self, SetTime, ace},
    layout_care, layout_util,
};

use super::{
    attributes::{self, DELEGATED},
    compound::Compound,
    status::{Outcome, require, status_of},
};
use crate::{
    fs::{
        self, Flags, Policy, Rights, Time,
        acl::{self, Ace, Acl, Inherit, Who},
        attributes::{Changes, NewMode, NewTime},
    },
    service::{Authority, Held, Step},
};

pub(super) const SPECIAL_NAMES: [(Who, &[u8]); 3] = [
    (Who::Owner, b"OWNER@"),
    (Who::OwningGroup, b"GROUP@"),
    (Who::Everyone, b"EVERYONE@"),
];

/// `ACL4_AUTO_INHERIT`, `ACL4_PROTECTED` and `ACL4_DEFAULTED`.
const ACL_FLAGS: u32 = 0b111;

/// What an `fattr4` asks for.
#[derive(Default)]
pub(super) struct Wanted {
    changes: Changes,
    delegated: Option<Held>,
}

type Set = Result<(), Status>;

impl Compound {
    pub(super) fn set_attr(&self, step: &mut Step<'_, '_>, args: &SetAttrArgs) -> Outcome {
        let file = self.file()?;
        let Wanted { changes, delegated } = self.wanted(step, &args.attrs)?;
        require(changes.umask.is_none(), Status::Inval)?;
        // The stateid matters only to the size (RFC 5661, 8.2.6).
        let authority = if changes.size.is_some() {
            self.authority(&args.stateid)?
        } else {
            Authority::User
        };
        if let Some(held) = delegated {
            let state = self.state(step, &args.stateid)?;
            step.return_times(&self.caller, &state, held)?;
        }
        step.set_attributes(&self.caller, file, authority, &changes)?;
        Ok(Res::SetAttr(args.attrs.mask).into())
    }

    /// The attributes that a new object is to have.
    pub(super) fn initial(&self, step: &Step<'_, '_>, attrs: &Fattr) -> Outcome<Changes> {
        let wanted = self.wanted(step, attrs)?;
        require(!attrs.mask.intersects(DELEGATED), Status::AttrNotSupp)?;
        Ok(wanted.changes)
    }

    fn wanted(&self, step: &Step<'_, '_>, fattr: &Fattr) -> Outcome<Wanted> {
        let mut attrs = attributes::given(fattr, self.request.minor_version)?;
        self.number_owners(step, &mut attrs)?;
        Ok(attributes::wanted(fattr.mask, &attrs)?)
    }
}

pub(super) fn size(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.size = attrs.size;
    Ok(())
}

pub(super) fn flag(value: Option<bool>, flag: Flags, wanted: &mut Wanted) -> Set {
    wanted.changes.flags_on.set(flag, value == Some(true));
    wanted.changes.flags_off.set(flag, value == Some(false));
    Ok(())
}

pub(super) fn mime_type(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.mime_type = attrs.mimetype.clone();
    Ok(())
}

pub(super) fn mode(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    set_mode(attrs.mode.map(NewMode::whole), wanted)
}

pub(super) fn mode_masked(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    let masked = attrs.mode_set_masked.as_ref();
    set_mode(
        masked.map(|masked| NewMode {
            bits: masked.value,
            mask: masked.mask,
        }),
        wanted,
    )
}

pub(super) fn mode_umask(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.umask = attrs.mode_umask.as_ref().map(|both| both.umask);
    if wanted
        .changes
        .umask
        .is_some_and(|umask| umask & !fs::mode::PERMISSIONS != 0)
    {
        return Err(Status::Inval);
    }
    set_mode(
        attrs
            .mode_umask
            .as_ref()
            .map(|both| NewMode::whole(both.mode)),
        wanted,
    )
}

/// Only one of the three ways to give a mode may be used at a time.
fn set_mode(new: Option<NewMode>, wanted: &mut Wanted) -> Set {
    let undefined = new.is_some_and(|new| (new.bits | new.mask) & !fs::mode::ALL != 0);
    match std::mem::replace(&mut wanted.changes.mode, new) {
        None if !undefined => Ok(()),
        _ => Err(Status::Inval),
    }
}

pub(super) fn owner(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.uid = attrs.owner.as_ref().map(id).transpose()?;
    Ok(())
}

pub(super) fn group(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.gid = attrs.owner_group.as_ref().map(id).transpose()?;
    Ok(())
}

fn id(name: &Bytes) -> Result<u32, Status> {
    let text = str::from_utf8(name)
        .ok()
        .filter(|text| !text.is_empty())
        .ok_or(Status::Inval)?;
    text.parse()
        .ok()
        .filter(|_| !text.starts_with('+'))
        .ok_or(Status::BadOwner)
}

pub(super) fn accessed(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.accessed = new_time(attrs.time_access_set)?;
    Ok(())
}

pub(super) fn modified(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.modified = new_time(attrs.time_modify_set)?;
    Ok(())
}

pub(super) fn created(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.created = time(attrs.time_create)?;
    Ok(())
}

pub(super) fn backed_up(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    wanted.changes.backed_up = time(attrs.time_backup)?;
    Ok(())
}

pub(super) fn delegated_times(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    let (accessed, modified) = (
        time(attrs.time_deleg_access)?,
        time(attrs.time_deleg_modify)?,
    );
    wanted.delegated = Some(Held {
        accessed,
        modified,
        ..Held::default()
    });
    Ok(())
}

fn time(time: Option<nfs4::Time>) -> Result<Option<Time>, Status> {
    time.map(|time| Time::new(time.seconds, time.nanos))
        .transpose()
        .map_err(status_of)
}

fn new_time(set: Option<SetTime>) -> Result<Option<NewTime>, Status> {
    match set {
        Some(SetTime::Client(chosen)) => Ok(time(Some(chosen))?.map(NewTime::At)),
        _ => Ok(set.map(|_| NewTime::Now)),
    }
}

/// A hint that cannot be followed is passed over (RFC 5661, 5.12.4).
pub(super) fn layout_hint(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    let Some(hint) = attrs
        .layout_hint
        .as_ref()
        .filter(|hint| hint.layout_type == nfs4::LAYOUT_FILES)
    else {
        return Err(Status::UnknownLayoutType);
    };
    let hint: FileLayoutHint = hint.decode_files().map_err(|_| Status::BadLayout)?;
    let cares = |bit| hint.care & bit != 0;
    let policy = Policy {
        stripe_unit: cares(layout_care::STRIPE_UNIT)
            .then_some(hint.util & layout_util::STRIPE_UNIT_MASK),
        width: cares(layout_care::STRIPE_COUNT).then_some(hint.stripe_count),
        copies: None,
    };
    wanted.changes.striping = policy.check().is_ok().then_some(policy);
    Ok(())
}

/// A client that sets `acl` may not know of automatic inheritance (RFC 5661, 6.4.3.2).
pub(super) fn acl(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    if attrs.dacl.is_some() || attrs.sacl.is_some() {
        return Err(Status::AttrNotSupp);
    }
    let entries = entries(attrs.acl.as_deref().unwrap_or_default(), Inherit::INHERITED)?;
    wanted.changes.acl = Some(Acl {
        entries,
        flags: acl::PROTECTED,
    });
    Ok(())
}

pub(super) fn dacl(attrs: &Attrs, wanted: &mut Wanted) -> Set {
    let given = attrs
        .dacl
        .as_ref()
        .filter(|acl| acl.flags & !ACL_FLAGS == 0)
        .ok_or(Status::Inval)?;
    wanted.changes.acl = Some(Acl {
        entries: entries(&given.entries, Inherit::empty())?,
        flags: given.flags,
    });
    Ok(())
}

/// Nothing is audited, so the only list of audit entries is the empty one.
pub(super) fn sacl(attrs: &Attrs, _: &mut Wanted) -> Set {
    if attrs.sacl.iter().all(|acl| acl.entries.is_empty()) {
        Ok(())
    } else {
        Err(Status::AttrNotSupp)
    }
}

fn entries(given: &[attr::Ace], ignored: Inherit) -> Result<Vec<Ace>, Status> {
    let entry = |given: &attr::Ace| {
        let flags =
            Inherit::from_bits(given.flags & !ace::IDENTIFIER_GROUP).ok_or(Status::AttrNotSupp)?;
        let rights = Rights::from_bits(given.mask).ok_or(Status::AttrNotSupp)?;
        let deny = match given.kind {
            ace::ALLOW => false,
            ace::DENY => true,
            _ => return Err(Status::AttrNotSupp),
        };
        let (who, id) = match SPECIAL_NAMES.iter().find(|(_, name)| given.who == name) {
            Some((who, _)) => (*who, 0),
            None if given.flags & ace::IDENTIFIER_GROUP == 0 => (Who::User, id(&given.who)?),
            None => (Who::Group, id(&given.who)?),
        };
        Ok(Ace {
            deny,
            flags: (flags - ignored).bits(),
            mask: rights.bits(),
            who: who.into(),
            id,
            withheld: 0,
        })
    };
    given.iter().map(entry).collect()
}
