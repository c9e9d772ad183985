//! The plan that a new one replaces: what carries over from it, and what would be lost unnoticed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::directory;
use crate::config::Config;
use crate::plan::change::Parts;
use crate::plan::{File, NEW_CABLES, Plan, SERVERS_DIRECTORY};
use crate::topology::{Addressing, Membership, Port, Server};

pub struct Earlier {
    pub members: Membership,
    pub addressing: Addressing,
    root: PathBuf,
}

impl Earlier {
    /// The plan that is in `root`, by the first of its configurations that can be read.
    pub fn find(root: &Path) -> Option<Self> {
        let (_, config) = configurations(root).next()?;
        Some(Self {
            members: config.members,
            addressing: config.addressing,
            root: root.into(),
        })
    }

    /// The cables that a plan of the same shape adds. If it has the same `--servers`, as when a
    /// command is repeated with a forgotten option, those that were listed as new still are.
    pub fn new_cables(&self, members: &Membership) -> Vec<(Server, Port)> {
        let mut new = BTreeSet::from_iter(Parts::beyond(members, &self.members).cables);
        if members.filled() == self.members.filled() {
            new.extend(self.listed_cables());
        }
        members.cables().filter(|it| new.contains(it)).collect()
    }

    /// What a plan may undo without meaning to. Call it before the earlier files are replaced.
    pub fn losses(&self, plan: &Plan, files: &[File]) -> Vec<String> {
        let (old, new) = (self.members.fabric(), plan.fabric());
        let mut losses = Vec::new();
        let mut retired = self.members.absent().iter();
        if old != new {
            let (n, k, most, servers) =
                (old.n(), old.k(), old.server_count(), self.members.filled());
            losses.push(format!(
                "the earlier plan was a {old}, which holds {most} servers: {new} gives them other \
                 addresses, and may need other cables; to go back, give -n {n} -k {k} --servers {servers}"
            ));
        } else if let Some(&back) = retired.find(|&&it| plan.members.contains(it)) {
            let name = new.name(back);
            losses.push(format!(
                "{name} was retired, and is back in the plan: --absent keeps it out"
            ));
        }
        let changes = match old == new {
            true => self.first_changed_file(plan, files),
            false => self.changes_beside_the_shape(files),
        };
        losses.extend(changes.map(|it| format!("this plan also changes {it}")));
        losses
    }

    fn listed_cables(&self) -> impl Iterator<Item = (Server, Port)> {
        let cable = |row: csv::Result<Cable>| {
            let row = row.ok()?;
            let server = self.members.fabric().parse_server(&row.server).ok()?;
            Some((server, row.side))
        };
        let list = csv::Reader::from_path(self.root.join(NEW_CABLES)).into_iter();
        list.flat_map(csv::Reader::into_deserialize)
            .filter_map(cable)
    }

    /// Every server's file is compared, since any may have been edited by hand.
    fn first_changed_file(&self, plan: &Plan, files: &[File]) -> Option<String> {
        let files: BTreeMap<_, _> = files.iter().map(|it| (&it.path, it)).collect();
        let mut kept = configurations(&self.root).filter(|it| plan.members.contains(it.1.identity));
        kept.find_map(|(path, old)| {
            let host = path.file_stem()?.display();
            match files.get(&path) {
                Some(new) => changes(&old, new, &[]).map(|it| format!("{it}, first on {host}")),
                None => Some(format!("the host names, which were like {host}")),
            }
        })
    }

    fn changes_beside_the_shape(&self, files: &[File]) -> Option<String> {
        let (_, old) = configurations(&self.root).next()?;
        let new = files
            .iter()
            .find(|it| it.path.starts_with(SERVERS_DIRECTORY))?;
        changes(
            &old,
            new,
            &["fabric.n", "fabric.k", "identity.column", "identity.row"],
        )
    }
}

/// The keys that a new file changes, but for the membership, which the report lists, and `expected`.
fn changes(old: &Config, new: &File, expected: &[&str]) -> Option<String> {
    let is_expected =
        |key| ["fabric.servers", "fabric.absent"].contains(&key) || expected.contains(&key);
    let new = Config::parse(new.text.as_bytes()).ok()?;
    let pairs = old.settings().into_iter().zip(new.settings());
    let changes: Vec<_> = pairs
        .filter(|(old, new)| old != new && !is_expected(old.0))
        .map(|((key, old), (_, new))| format!("{key} from {old} to {new}"))
        .collect();
    (!changes.is_empty()).then(|| changes.join(", "))
}

/// The columns of a cabling list that name a cable.
#[derive(serde::Deserialize)]
struct Cable {
    server: String,
    side: Port,
}

/// The servers' files of the plan in `root` that can be read, each with its path from there.
fn configurations(root: &Path) -> impl Iterator<Item = (PathBuf, Config)> {
    let paths = directory::planned_files(root).into_iter();
    let paths = paths.filter(|it| it.starts_with(SERVERS_DIRECTORY));
    paths.filter_map(|path| {
        let config = Config::load(&root.join(&path)).ok()?;
        Some((path, config))
    })
}
