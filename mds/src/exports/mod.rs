//! Exports: which hosts may use which directories, and how.
//!
//! A rule follows from where an object is, never from how its handle was got: the nearest export
//! at or above it that names the host decides, by its narrowest network. So a handle is no
//! capability, and a change of rules reaches the handles that clients already hold.
//!
//! An exported directory and those above it are *junctions*. A junction cannot be renamed or
//! removed, so the tree of junctions changes only when the exports do.

mod rule;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use bytes::Bytes;
use hashlink::LruCache;
use ipnet::IpNet;
use weft_proto::{control::v1, id::FileId};

pub(crate) use self::rule::{Access, Origin, Rule, parse_network};
use crate::{
    error::{Error, Result},
    fs::{self, INODES, Inode, Name, directory, namespace::MAX_DEPTH},
    store::{Table, TableId, Txn},
};

pub(crate) const MAX_EXPORTS: usize = 16_384;
pub(crate) const MAX_RULES_PER_EXPORT: usize = 256;

/// How many directories' nearest junctions are remembered.
const MAX_PLACED_DIRECTORIES: usize = 1 << 16;

/// For an object with many names, how many of their directories are looked at.
const MAX_HOMES: usize = 1024;

const EXPORTS: Table<FileId, v1::Export> = Table::new(TableId::Exports);

#[derive(Default)]
struct Junction {
    /// Absent for the root.
    parent: Option<FileId>,
    name: Bytes,
    children: BTreeSet<FileId>,
    /// The one that wins comes first.
    rules: Vec<Arc<Rule>>,
}

impl Junction {
    fn rule_for(&self, host: IpAddr) -> Option<&Arc<Rule>> {
        self.rules.iter().find(|rule| rule.network.contains(&host))
    }
}

/// The rule that applies somewhere, and the directory that has it.
#[derive(Clone)]
pub(crate) struct Ruling {
    pub(crate) export: FileId,
    pub(crate) rule: Arc<Rule>,
}

/// The table of exports, in the form that requests need.
pub(crate) struct Exports {
    junctions: BTreeMap<FileId, Junction>,
    /// The networks that may use something: in order, and with no overlap.
    admitted: Vec<IpNet>,
    nearest: LruCache<FileId, FileId>,
}

impl Exports {
    /// Reads the table. Loopback and `allow` get built-in rules on the root.
    pub(crate) fn load(txn: &Txn<'_>, allow: &[IpNet]) -> Self {
        let loopback = IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8).trunc();
        let loopback = [loopback, IpAddr::from(Ipv6Addr::LOCALHOST).into()];
        let built_in = loopback.iter().chain(allow).copied().map(Rule::built_in);
        let root = Junction {
            rules: built_in.map(Arc::new).collect(),
            ..Junction::default()
        };
        let mut exports = Self {
            junctions: BTreeMap::from([(FileId::ROOT, root)]),
            admitted: Vec::new(),
            nearest: LruCache::new(MAX_PLACED_DIRECTORIES),
        };
        for (_, export) in EXPORTS.all(txn, &()) {
            let rules = export.rules.iter().map(Rule::parse).collect();
            let path = String::from_utf8_lossy(&export.path);
            match (exports.join(txn, &export.path), rules) {
                (Ok(directory), Ok(rules)) => exports.hold(directory, rules),
                (Ok(directory), Err(reason)) => {
                    tracing::error!("{path} is closed: a rule cannot be read: {reason}");
                    exports.hold(directory, Rule::denials().into());
                }
                (Err(error), _) => tracing::error!("the export {path} is lost: {error}"),
            }
        }
        exports.index();
        exports
    }

    /// Makes junctions of the directories on a path, and gives the last.
    fn join(&mut self, txn: &Txn<'_>, path: &Bytes) -> Result<FileId> {
        let mut above = FileId::ROOT;
        for name in fs::components(path) {
            let (parent, user) = (Inode::load(txn, above)?, &fs::User::ROOT);
            let file = directory::lookup(txn, &parent, &Name::new(name.clone())?, user)?;
            let junctions = &mut self.junctions;
            junctions.entry(above).or_default().children.insert(file);
            let junction = junctions.entry(file).or_default();
            (junction.parent, junction.name) = (Some(above), name);
            above = file;
        }
        Ok(above)
    }

    /// Gives a junction these rules in place of its stored ones.
    fn hold(&mut self, directory: FileId, rules: Vec<Rule>) {
        let held = &mut self.junctions.entry(directory).or_default().rules;
        held.retain(|rule| rule.built_in);
        held.extend(rules.into_iter().map(Arc::new));
        held.sort_by_key(|rule| {
            let narrowness = std::cmp::Reverse(rule.network.prefix_len());
            (narrowness, rule.network, rule.built_in)
        });
    }

    fn index(&mut self) {
        // A stored rule hides the built-in one for the same network, which follows it.
        let same = |a: &Arc<Rule>, b: &Arc<Rule>| a.network == b.network;
        let rules = self
            .junctions
            .values()
            .flat_map(|it| it.rules.chunk_by(same));
        let open = (rules.map(|same| &same[0])).filter(|rule| rule.access != Access::Denied);
        self.admitted = IpNet::aggregate(&open.map(|rule| rule.network).collect());
        self.nearest.clear();
    }

    /// The rules that are stored for a directory.
    pub(crate) fn stored(&self, directory: FileId) -> Vec<Rule> {
        let rules = self.junctions.get(&directory).map(|it| &it.rules);
        let stored = rules.into_iter().flatten().filter(|rule| !rule.built_in);
        stored.map(|rule| Rule::clone(rule)).collect()
    }

    pub(crate) fn is_full(&self) -> bool {
        let exported = |junction: &&Junction| junction.rules.iter().any(|rule| !rule.built_in);
        self.junctions.values().filter(exported).count() >= MAX_EXPORTS
    }

    /// Replaces the stored rules of the directory at a path. Gives it and the directories above.
    pub(crate) fn store(
        &mut self,
        txn: &mut Txn<'_>,
        path: &Bytes,
        rules: Vec<Rule>,
    ) -> Result<Vec<FileId>> {
        let directory = self.join(txn, path)?;
        if rules.is_empty() {
            EXPORTS.delete(txn, &directory);
        } else {
            let export = v1::Export {
                path: self.path(directory),
                rules: rules.iter().map(Rule::to_message).collect(),
            };
            EXPORTS.put(txn, &directory, &export);
        }
        self.hold(directory, rules);
        let line: Vec<FileId> = self.line(directory).map(|(file, _)| file).collect();
        for pair in line.windows(2) {
            let is_idle = |it: &Junction| it.rules.is_empty() && it.children.is_empty();
            if self.junctions.get(&pair[0]).is_some_and(is_idle) {
                self.junctions.remove(&pair[0]);
                let parent = self.junctions.entry(pair[1]).or_default();
                parent.children.remove(&pair[0]);
            }
        }
        self.index();
        Ok(line)
    }

    /// Whether one rule covers the whole file system for each host.
    pub(crate) fn is_flat(&self) -> bool {
        self.junctions.len() == 1
    }

    pub(crate) fn is_junction(&self, file: FileId) -> bool {
        self.junctions.contains_key(&file)
    }

    /// Whether some rule lets the host use something.
    pub(crate) fn admits(&self, host: IpAddr) -> bool {
        let after = (self.admitted).partition_point(|network| network.network() <= host);
        let candidate = after.checked_sub(1).map(|index| self.admitted[index]);
        candidate.is_some_and(|network| network.contains(&host))
    }

    /// A junction and those above it.
    fn line(&self, from: FileId) -> impl Iterator<Item = (FileId, &Junction)> {
        let at = |file| Some((file, self.junctions.get(&file)?));
        std::iter::successors(at(from), move |(_, junction)| at(junction.parent?))
    }

    pub(crate) fn path(&self, junction: FileId) -> Bytes {
        let mut names: Vec<&[u8]> = self.line(junction).map(|(_, it)| &it.name[..]).collect();
        names.reverse();
        match names.join(&b'/') {
            path if path.is_empty() => Bytes::from_static(b"/"),
            path => path.into(),
        }
    }

    pub(crate) fn ruling(&self, junction: FileId, host: IpAddr) -> Option<Ruling> {
        self.line(junction).find_map(|(export, junction)| {
            let rule = junction.rule_for(host)?.clone();
            Some(Ruling { export, rule })
        })
    }

    /// The exports at or below a junction that are open to a host, each with its rule.
    pub(crate) fn open_from(
        &self,
        top: FileId,
        host: IpAddr,
    ) -> impl Iterator<Item = (FileId, &Arc<Rule>)> {
        let mut ahead = vec![top];
        let junctions = std::iter::from_fn(move || {
            let file = ahead.pop()?;
            let junction = self.junctions.get(&file)?;
            ahead.extend(&junction.children);
            Some((file, junction))
        });
        junctions
            .filter_map(move |(file, junction)| Some((file, junction.rule_for(host)?)))
            .filter(|(_, rule)| rule.access != Access::Denied)
    }

    /// The names in a junction that lead a host to an export.
    pub(crate) fn ways(&self, junction: FileId, host: IpAddr) -> Vec<Bytes> {
        let children = self.junctions.get(&junction).map(|it| &it.children);
        (children.into_iter().flatten())
            .filter(|child| self.open_from(**child, host).next().is_some())
            .filter_map(|child| Some(self.junctions.get(child)?.name.clone()))
            .collect()
    }

    /// The exports after a directory, in order of id, with their built-in rules too.
    pub(crate) fn list(&self, after: FileId) -> impl Iterator<Item = (FileId, v1::Export)> {
        use std::ops::Bound::{Excluded, Unbounded};
        let junctions = self.junctions.range((Excluded(after), Unbounded));
        (junctions.filter(|(_, junction)| !junction.rules.is_empty()))
            .map(|(&directory, _)| (directory, self.describe(directory)))
    }

    pub(crate) fn describe(&self, directory: FileId) -> v1::Export {
        let rules = self.junctions.get(&directory).map(|it| &it.rules);
        v1::Export {
            path: self.path(directory),
            rules: (rules.into_iter().flatten().map(|rule| rule.to_message())).collect(),
        }
    }

    /// The nearest junction at or above a directory.
    pub(crate) fn nearest(&mut self, txn: &Txn<'_>, directory: FileId) -> Result<FileId> {
        let (mut passed, mut here) = (Vec::new(), directory);
        let junction = loop {
            if self.is_junction(here) {
                break here;
            }
            if let Some(junction) = self.nearest.get(&here) {
                break *junction;
            }
            if passed.len() == MAX_DEPTH {
                return Err(Error::NameTooLong);
            }
            passed.push(here);
            here = Inode::load(txn, here)?.parent;
        };
        for directory in passed {
            self.nearest.insert(directory, junction);
        }
        Ok(junction)
    }

    /// Call this when a directory has moved from under one junction to under another.
    pub(crate) fn forget_places(&mut self) {
        self.nearest.clear();
    }

    /// The nearest junction of each place where an object has a name, or had its last one.
    pub(crate) fn homes(&mut self, txn: &Txn<'_>, file: FileId) -> Result<Vec<FileId>> {
        if self.is_flat() {
            return Ok(vec![FileId::ROOT]);
        }
        let mut inode = Inode::load(txn, file)?;
        while inode.is_attribute()
            && let Some(described) = INODES.get(txn, &inode.parent)
        {
            inode = described;
        }
        if inode.is_directory() {
            return Ok(vec![self.nearest(txn, inode.id)?]);
        }
        if inode.links == 0 {
            let mut places = [inode.parent].into_iter().chain(inode.last_junction);
            let home = places.find_map(|place| self.nearest(txn, place).ok());
            return Ok(vec![home.unwrap_or(FileId::ROOT)]);
        }
        let mut homes = Vec::new();
        for directory in fs::parents::of(txn, &inode, MAX_HOMES) {
            let home = self.nearest(txn, directory)?;
            if !homes.contains(&home) {
                homes.push(home);
            }
        }
        Ok(homes)
    }
}
