//! The plan that a new one replaces: what carries over from it, and which changes to warn of.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::parts::Parts;
use super::{NEW_CABLES, Plan, PlanFile, SERVERS_DIRECTORY, directory};
use crate::config::Config;
use crate::topology::{Addressing, Membership, Port, Server};

/// The keys whose changes the report lists anyway, as parts to add or remove.
const MEMBERSHIP_KEYS: [&str; 2] = ["fabric.servers", "fabric.absent"];
/// The keys that are expected to change with the shape.
const SHAPE_KEYS: [&str; 4] = ["fabric.n", "fabric.k", "identity.column", "identity.row"];

/// The plan that is in the output directory already.
pub struct EarlierPlan {
    pub members: Membership,
    pub addressing: Addressing,
    root: PathBuf,
}

impl EarlierPlan {
    /// Finds the plan in `root`, and describes it by the first of its configurations that loads.
    pub fn find(root: &Path) -> Option<Self> {
        let (_, config) = configurations(root).next()?;
        Some(Self {
            members: config.members,
            addressing: config.addressing,
            root: root.into(),
        })
    }

    /// The cables that a plan of the same shape adds. If `--servers` is unchanged, as when a
    /// command is repeated with a forgotten option, the cables that were listed as new stay on the
    /// list.
    pub fn new_cables(&self, members: &Membership) -> Vec<(Server, Port)> {
        let mut new = BTreeSet::from_iter(Parts::difference(members, &self.members).cables);
        if members.filled() == self.members.filled() {
            new.extend(self.listed_cables());
        }
        members
            .cables()
            .filter(|cable| new.contains(cable))
            .collect()
    }

    /// Warnings about what `plan` changes, perhaps by accident: the shape, the retirement of a
    /// server, or other settings. Call it before the earlier files are replaced.
    pub fn change_warnings(&self, plan: &Plan, files: &[PlanFile]) -> Vec<String> {
        let (old, new) = (self.members.fabric(), plan.fabric());
        let mut warnings = Vec::new();
        let changed_settings = if old == new {
            let mut retired = self.members.absent().iter();
            if let Some(&server) = retired.find(|&&server| plan.members.contains(server)) {
                let name = new.name(server);
                warnings.push(format!(
                    "{name} was retired, and is back in the plan: --absent keeps it out"
                ));
            }
            self.first_changed_file(plan, files)
        } else {
            warnings.push(format!(
                "the earlier plan was a {old}, which holds {most} servers: {new} gives them other \
                 addresses, and may need other cables; to go back, give -n {n} -k {k} --servers {servers}",
                most = old.server_count(),
                n = old.n(),
                k = old.k(),
                servers = self.members.filled(),
            ));
            self.changes_besides_shape(files)
        };
        if let Some(changes) = changed_settings {
            warnings.push(format!("this plan also changes {changes}"));
        }
        warnings
    }

    /// The cables that the earlier plan listed as new, if it listed any.
    fn listed_cables(&self) -> impl Iterator<Item = (Server, Port)> {
        let cable = |row: csv::Result<CableRow>| {
            let row = row.ok()?;
            let server = self.members.fabric().parse_server(&row.server).ok()?;
            Some((server, row.side))
        };
        let list = csv::Reader::from_path(self.root.join(NEW_CABLES)).into_iter();
        list.flat_map(csv::Reader::into_deserialize)
            .filter_map(cable)
    }

    /// Describes the first server's configuration that changes. All are compared, since any may
    /// have been edited by hand.
    fn first_changed_file(&self, plan: &Plan, files: &[PlanFile]) -> Option<String> {
        let files: BTreeMap<_, _> = files.iter().map(|file| (&file.path, file)).collect();
        let mut kept =
            configurations(&self.root).filter(|(_, old)| plan.members.contains(old.identity));
        kept.find_map(|(path, old)| {
            let host = path.file_stem()?.display();
            match files.get(&path) {
                Some(new) => changes(&old, new, &[]).map(|keys| format!("{keys}, first on {host}")),
                None => Some(format!("the host names, which were like {host}")),
            }
        })
    }

    /// Describes the settings that change along with the shape. Servers do not correspond between
    /// two shapes, so the first configuration of each plan is compared.
    fn changes_besides_shape(&self, files: &[PlanFile]) -> Option<String> {
        let (_, old) = configurations(&self.root).next()?;
        let new = files
            .iter()
            .find(|file| file.path.starts_with(SERVERS_DIRECTORY))?;
        changes(&old, new, &SHAPE_KEYS)
    }
}

/// Describes the settings that a new file changes, other than [`MEMBERSHIP_KEYS`] and `expected`.
fn changes(old: &Config, new: &PlanFile, expected: &[&str]) -> Option<String> {
    let is_expected = |key| MEMBERSHIP_KEYS.contains(&key) || expected.contains(&key);
    let new = Config::parse(new.text.as_bytes()).ok()?;
    let pairs = old.settings().into_iter().zip(new.settings());
    let changes: Vec<_> = pairs
        .filter(|(old, new)| old != new && !is_expected(old.0))
        .map(|((key, old), (_, new))| format!("{key} from {old} to {new}"))
        .collect();
    if changes.is_empty() {
        None
    } else {
        Some(changes.join(", "))
    }
}

/// The columns of a cabling list that name a cable.
#[derive(serde::Deserialize)]
struct CableRow {
    server: String,
    side: Port,
}

/// The configurations of the plan in `root` that load, each with its path from there.
fn configurations(root: &Path) -> impl Iterator<Item = (PathBuf, Config)> {
    let paths = directory::planned_files(root).into_iter();
    let paths = paths.filter(|path| path.starts_with(SERVERS_DIRECTORY));
    paths.filter_map(|path| {
        let config = Config::load_planned(&root.join(&path)).ok()?;
        Some((path, config))
    })
}
