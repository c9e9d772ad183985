//! The plan that a new one replaces: what carries over from it, and what would be lost unnoticed.

use std::path::{Path, PathBuf};

use super::directory;
use crate::config::Config;
use crate::plan::change::Parts;
use crate::plan::{File, NEW_CABLES, Plan, SERVERS_DIRECTORY};
use crate::topology::{Addressing, Membership, Port, Server};

/// The keys that planning again is there to change, and whose changes the report lists.
const EXPECTED_CHANGES: [&str; 2] = ["fabric.servers", "fabric.absent"];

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

    /// The cables that a plan of the same shape adds. If it has the same servers, as when a command
    /// is repeated with a forgotten option, those that were listed as new still are.
    pub fn new_cables(&self, members: &Membership) -> Vec<(Server, Port)> {
        if *members != self.members {
            return Parts::beyond(members, &self.members).cables;
        }
        let fabric = members.fabric();
        let cable = |row: csv::Result<Cable>| {
            let row = row.ok()?;
            Some((fabric.parse_server(&row.server).ok()?, row.side))
        };
        let list = csv::Reader::from_path(self.root.join(NEW_CABLES)).into_iter();
        let cables = list.flat_map(csv::Reader::into_deserialize);
        cables.filter_map(cable).collect()
    }

    /// What a plan may undo without meaning to. Call it before the earlier files are replaced.
    pub fn losses(&self, plan: &Plan, files: &[File]) -> Vec<String> {
        let (old, new) = (self.members.fabric(), plan.fabric());
        if old != new {
            let (n, k, most) = (old.n(), old.k(), old.server_count());
            return vec![format!(
                "the earlier plan was a {old}, which holds {most} servers: {new} gives them other \
                 addresses, and may need other cables; -n {n} -k {k} brings the earlier shape back"
            )];
        }
        let mut retired = self.members.absent().iter();
        let back = retired.find(|&&it| plan.members.contains(it)).map(|&it| {
            let name = new.name(it);
            format!("{name} was retired, and is back in the plan: --absent keeps it out")
        });
        let changed = self.changed_settings(plan, files).map(|changes| {
            format!("this plan also changes {changes}: give the earlier options to keep them")
        });
        back.into_iter().chain(changed).collect()
    }

    /// How the file of one server that is in both plans differs.
    fn changed_settings(&self, plan: &Plan, files: &[File]) -> Option<String> {
        let is_kept = |(_, config): &(PathBuf, Config)| plan.members.contains(config.identity);
        let (path, old) = configurations(&self.root).find(is_kept)?;
        let Some(file) = files.iter().find(|it| it.path == path) else {
            let host = path.file_stem()?.display();
            return Some(format!("the host names, which were like {host}"));
        };
        let new = Config::parse(file.text.as_bytes()).ok()?;
        let pairs = old.settings().into_iter().zip(new.settings());
        let changes: Vec<_> = pairs
            .filter(|(old, new)| old != new && !EXPECTED_CHANGES.contains(&old.0))
            .map(|((key, old), (_, new))| format!("{key} from {old} to {new}"))
            .collect();
        (!changes.is_empty()).then(|| changes.join(", "))
    }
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
