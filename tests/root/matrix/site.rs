//! A cluster with files and a history, and the one server that is to be struck.

use std::{collections::BTreeSet, path::PathBuf};

use serde_json::Value;
use weft_harness::{Cluster, Drive, Node, wait_for};

use super::{
    cell::{Cell, Role, Structure},
    damage::{Target, copy, remove},
    files::{Files, MARKER},
};

/// Enough that each data server is the primary of some.
const BYSTANDERS: usize = 3;
/// New files take turns at their primary, so the right one comes soon.
const PLACEMENT_TRIES: usize = 64;

pub struct Site {
    pub role: Role,
    pub cluster: Cluster,
    pub files: Files,
    /// Under the victim's directory, if the fault needs one.
    pub drive: Option<Drive>,
    /// Holds the drive, and copies of directories.
    scratch: tempfile::TempDir,
}

impl Site {
    /// Each of a component's cells gets a file of its name. Every file is written twice, and the
    /// victim's directory is copied in between.
    pub fn new(cells: &[Cell], seed: u64) -> Self {
        let (role, scratch) = (cells[0].role, tempfile::tempdir().unwrap());
        let (mds, ds) = match role {
            Role::Leader | Role::Follower => (3, 1),
            Role::Lone | Role::OnlyCopy => (1, 1),
            _ => (1, 2),
        };
        // A client that was given up on must not hold up the next for long.
        let plan = Cluster::of(mds, ds).mds_args(&["--no-portmap", "--lease=10"]);
        let cluster = plan.copies(ds as u8).build();
        let drive = (cells[0].needs_drive()).then(|| Drive::new(scratch.path().join("drive")));
        let files = Files::new(&cluster, seed);
        let mut site = Self {
            role,
            cluster,
            files,
            drive,
            scratch,
        };
        if let Some(dir) = site.drive.as_ref().map(|drive| drive.image.0.join("dir")) {
            site.victim_mut().dir = dir;
        }
        site.cluster.start();
        site.cluster.wait_healthy();
        site.cluster.insist(&["policy", "/", "--width=1"]);
        // An identity changes when the first files make replica groups, and not after that.
        let is_early = matches!(
            cells[0].structure,
            Structure::Identity | Structure::SpareIdentity
        );
        if is_early {
            site.keep_older();
        }
        site.populate(cells);
        if !is_early {
            site.settle();
            site.keep_older();
        }
        site.files.overwrite(&site.files.names());
        site.files.create("late", false);
        site.settle();
        site
    }

    fn keep_older(&mut self) {
        self.victim_mut().pause();
        copy(&self.victim().dir, &self.older());
        self.victim_mut().resume();
        self.cluster.wait_healthy();
    }

    fn populate(&mut self, cells: &[Cell]) {
        // The log has entries before and after the marker's, so damage there is no torn write.
        for number in 0..BYSTANDERS {
            self.files
                .create(&format!("bystander-{number}"), number == 0);
        }
        self.files.create(MARKER, false);
        for cell in cells.iter().filter(|cell| cell.is_of_component()) {
            let name = cell.to_string();
            let is_placed = (0..PLACEMENT_TRIES).any(|_| {
                self.files.create(&name, cell.structure == Structure::Index);
                let is_right = self.is_primary(&name) != (cell.role == Role::Member);
                if !is_right {
                    self.files.remove(&name);
                }
                is_right
            });
            assert!(is_placed, "no file for {cell}");
        }
    }

    /// A check seals every component and records its version, and a backup brings the store up to date.
    fn settle(&self) {
        self.cluster.insist(&["fsck"]);
        if self.role.is_mds() {
            remove(&self.cluster.local("backup"));
            self.cluster.insist(&["backup", "backup"]);
        }
    }

    pub fn victim(&self) -> &Node {
        &[&self.cluster.ds, &self.cluster.mds][usize::from(self.role.is_mds())][0]
    }

    pub fn victim_mut(&mut self) -> &mut Node {
        &mut self.kind_mut()[0]
    }

    /// The victim, and then the other servers of its kind.
    pub fn kind_mut(&mut self) -> &mut [Node] {
        match self.role.is_mds() {
            true => &mut self.cluster.mds,
            false => &mut self.cluster.ds,
        }
    }

    /// The victim's directory as it was.
    pub fn older(&self) -> PathBuf {
        self.scratch.path().join("older")
    }

    fn layout(&self, name: &str) -> Value {
        serde_json::from_str(&self.cluster.insist(&["layout", name, "--json"])).unwrap()
    }

    fn is_primary(&self, name: &str) -> bool {
        let layout = self.layout(&format!("/{name}"));
        let copies = layout["stripes"][0]["copies"].as_array().unwrap();
        let primary = copies.iter().find(|copy| copy["primary"] == true).unwrap();
        self.is_named_in(primary["address"].as_str().unwrap())
    }

    /// The path of a file's component within a data server's directory.
    pub fn component(&self, name: &str) -> PathBuf {
        let layout = self.layout(&format!("/{name}"));
        let [group, file] = [&layout["stripes"][0]["group"], &layout["file"]].map(Value::as_str);
        format!("groups/{}/{}.0", group.unwrap(), file.unwrap()).into()
    }

    /// A cell's structure in the victim's directory, and in the older copy of that.
    pub fn targets(&self, cell: Cell) -> [Target; 2] {
        let component = cell
            .is_of_component()
            .then(|| self.component(&cell.to_string()));
        let component = component.unwrap_or_default();
        [&self.victim().dir, &self.older()].map(|dir| Target::new(cell.structure, dir, &component))
    }

    pub fn is_named_in(&self, text: &str) -> bool {
        let host = self.victim().ip().to_string();
        let mut words = text.split(|it: char| !it.is_ascii_digit() && it != '.');
        words.any(|word| word.trim_end_matches('.') == host)
    }

    /// A line of the status that names the victim, and after its cause gives a remedy.
    pub fn warning(&self) -> Option<String> {
        let status = self.cluster.status();
        let mut lines = status["warnings"]
            .as_array()?
            .iter()
            .filter_map(Value::as_str);
        (lines.find(|line| self.is_named_in(line) && line.contains("; "))).map(Into::into)
    }

    /// The files that `weft fsck` calls damaged, once it could check them all.
    pub fn fsck(&self) -> BTreeSet<String> {
        wait_for("fsck to check everything", || {
            let outcome = self.cluster.weft(&["fsck", "--json"]);
            let report: Value = serde_json::from_str(&outcome.stdout).ok()?;
            let paths = report["damaged"]
                .as_array()?
                .iter()
                .filter_map(Value::as_str);
            let names = paths.map(|path| path.trim_start_matches('/').to_owned());
            (report["unchecked"].as_array()?.is_empty()).then(|| names.collect())
        })
    }

    /// Has the metadata server at that index lead.
    pub fn hand_over(&self, index: usize) {
        let host = self.cluster.mds[index].ip().to_string();
        self.cluster.insist(&["transfer-leader", &host]);
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.drive.iter().for_each(Drive::mend);
        self.cluster.kill();
    }
}
