//! The machine's own users and groups, from wherever its `nsswitch.conf` says.

use std::ffi::CString;

use nix::{
    errno::Errno,
    unistd::{Gid, Group, Uid, User, getgrouplist},
};

use super::{Answer, Id, Question};

/// It may wait for a directory server, for any length of time.
pub(super) fn look_up(question: &Question) -> Result<Answer, Errno> {
    match find(question) {
        // With no database at all, as in a bare container, nobody is known.
        Err(Errno::ENOENT) => Ok(Answer::Unknown),
        found => Ok(found?.unwrap_or(Answer::Unknown)),
    }
}

fn find(question: &Question) -> Result<Option<Answer>, Errno> {
    let user = |uid: &u32| User::from_uid(Uid::from_raw(*uid));
    Ok(match question {
        Question::Groups(uid) => user(uid)?.map(groups).transpose()?,
        Question::Name(Id::User(uid)) => user(uid)?.map(|it| Answer::Name(it.name.into())),
        Question::Name(Id::Group(gid)) => {
            Group::from_gid(Gid::from_raw(*gid))?.map(|it| Answer::Name(it.name.into()))
        }
        Question::Uid(name) => User::from_name(name)?.map(|it| Answer::Number(it.uid.as_raw())),
        Question::Gid(name) => Group::from_name(name)?.map(|it| Answer::Number(it.gid.as_raw())),
    })
}

fn groups(user: User) -> Result<Answer, Errno> {
    let name = CString::new(user.name).map_err(|_| Errno::EINVAL)?;
    let groups = getgrouplist(&name, user.gid)?;
    Ok(Answer::Groups(
        groups.into_iter().map(Gid::as_raw).collect(),
    ))
}
