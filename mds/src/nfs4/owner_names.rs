//! Owners and groups as `name@domain`, where the cluster has a domain (RFC 5661, 5.9).
//!
//! Files always keep numbers. An id that has no name goes as its number, and numbers are always
//! taken.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use weft_proto::nfs4::{Attrs, Bitmap, Status, attr};

use super::{
    compound::Compound,
    status::{Outcome, require},
};
use crate::{
    accounts::{Answer, Id, Question},
    fs::{
        Inode,
        acl::{MAX_ACL_ENTRIES, Who},
    },
    service::Step,
};

/// `LOGIN_NAME_MAX` on Linux.
const MAX_NAME_BYTES: usize = 256;

const ACLS: Bitmap = Bitmap::of(&[attr::ACL, attr::DACL]);

/// The names of the ids that some inodes hold.
#[derive(Default)]
pub(super) struct OwnerNames(BTreeMap<Id, Bytes>);

impl OwnerNames {
    /// Shows `with` the id's name, or else its number.
    pub(super) fn show<T>(&self, id: Id, with: impl FnOnce(&[u8]) -> T) -> T {
        let (Id::User(number) | Id::Group(number)) = id;
        match self.0.get(&id) {
            Some(name) => with(name),
            None => with(itoa::Buffer::new().format(number).as_bytes()),
        }
    }
}

impl Compound {
    /// Finds the names that showing the `wanted` attributes of these inodes takes.
    pub(super) fn owner_names<'i>(
        &self,
        step: &Step<'_, '_>,
        inodes: impl IntoIterator<Item = &'i Inode>,
        wanted: Bitmap,
    ) -> Outcome<OwnerNames> {
        let Some(domain) = &step.service.settings.owner_domain else {
            return Ok(OwnerNames::default());
        };
        let mut ids = BTreeSet::new();
        for inode in inodes {
            ids.extend(wanted.contains(attr::OWNER).then_some(Id::User(inode.uid)));
            ids.extend(
                wanted
                    .contains(attr::OWNER_GROUP)
                    .then_some(Id::Group(inode.gid)),
            );
            let acl = inode.acl.iter().filter(|_| wanted.intersects(ACLS));
            ids.extend(
                acl.flat_map(|acl| &acl.entries)
                    .filter_map(|ace| match ace.who() {
                        Who::User => Some(Id::User(ace.id)),
                        Who::Group => Some(Id::Group(ace.id)),
                        _ => None,
                    }),
            );
        }
        let questions: Vec<_> = ids.iter().copied().map(Question::Name).collect();
        let answers = step.ask(&self.caller, &questions)?;
        let named = ids
            .into_iter()
            .zip(answers)
            .filter_map(|(id, answer)| match answer {
                Answer::Name(name) => Some((id, format!("{name}@{domain}").into())),
                _ => None,
            });
        Ok(OwnerNames(named.collect()))
    }

    /// Turns the names of this domain among some attributes into numbers.
    pub(super) fn number_owners(&self, step: &Step<'_, '_>, attrs: &mut Attrs) -> Outcome<()> {
        let Some(domain) = &step.service.settings.owner_domain else {
            return Ok(());
        };
        let dacl = attrs.dacl.iter_mut().map(|acl| &mut acl.entries);
        let entries = attrs.acl.iter_mut().chain(dacl).flatten();
        let owners = entries
            .map(|ace| (&mut ace.who, ace.flags & attr::ace::IDENTIFIER_GROUP != 0))
            .chain(attrs.owner.iter_mut().map(|owner| (owner, false)))
            .chain(attrs.owner_group.iter_mut().map(|group| (group, true)));
        let (mut places, mut questions) = (Vec::new(), Vec::new());
        for (owner, is_group) in owners {
            if let Some(name) = name_in(owner, domain) {
                questions.push(if is_group {
                    Question::Gid(name)
                } else {
                    Question::Uid(name)
                });
                places.push(owner);
            }
        }
        require(questions.len() <= MAX_ACL_ENTRIES + 2, Status::NoSpc)?;
        for (owner, answer) in places.into_iter().zip(step.ask(&self.caller, &questions)?) {
            *owner = match answer {
                Answer::Number(id) => id.to_string().into(),
                Answer::Unavailable => return Err(Status::Delay.into()),
                _ => return Err(Status::BadOwner.into()),
            };
        }
        Ok(())
    }
}

fn name_in(owner: &[u8], domain: &str) -> Option<String> {
    let (name, given) = str::from_utf8(owner).ok()?.rsplit_once('@')?;
    let is_ours = given.eq_ignore_ascii_case(domain) && name.len() <= MAX_NAME_BYTES;
    is_ours.then(|| name.to_owned())
}
