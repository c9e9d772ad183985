//! The steps from the user's choices to a written plan.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use dpillar_analysis::partial::FabricFigures;
use dpillar_routing::Router;
use dpillar_topology::{Addressing, Fabric, Membership};

use crate::choices::PlanRequest;
use crate::diagram::Diagram;
use crate::directory::{PlanDirectory, first_and_count};
use crate::earlier::EarlierPlan;
use crate::edits::Edits;
use crate::key::{self, KeyAction};
use crate::manifest::Manifest;
use crate::paths::{KEY_FILE, RACK_COPY, RACK_FILE, SERVERS_DIRECTORY, mounted_key};
use crate::plan::{Plan, PlanFile, fitting_ipv4};
use crate::shape::ShapeChoice;
use crate::testbed::DEFAULT_SUBNETS;
use crate::{files, lists, rack_file};

/// A plan that has been written, with all that its report shows.
pub struct WrittenPlan {
    pub plan: Plan,
    pub figures: FabricFigures,
    pub shape: ShapeChoice,
    /// The ports of the operator's switches, if `-n` gave them.
    pub given_ports: Option<u32>,
    /// The servers of the plan that this one replaced, if it had the same shape.
    pub earlier_members: Option<Membership>,
    /// The directory that the plan is in.
    pub out: PathBuf,
    /// The files that were written. One entry stands for all the servers' configurations.
    pub files: Vec<WrittenFile>,
    /// How many files of the earlier plan were removed.
    pub removed: usize,
    /// The files in which the operator's edits are in force, by their paths from `out`.
    pub edited: Vec<PathBuf>,
    /// The copies of the files that have an edit which is not.
    pub set_aside: Vec<PathBuf>,
}

/// One entry in the report's list of files.
#[derive(PartialEq)]
pub struct WrittenFile {
    /// The path from the plan's directory.
    pub path: String,
    pub description: &'static str,
}

impl PlanRequest {
    /// Makes the plan and writes it, passing each warning to `warn` as it arises. A request that is
    /// refused fails with an [`crate::Error`], before anything is written.
    pub fn execute(mut self, warn: impl Fn(String)) -> Result<WrittenPlan> {
        let manifest = Manifest::read(&self.out)?;
        let earlier = EarlierPlan::find(&self.out, &manifest)?;
        let earlier = earlier.as_ref();
        let (plan, shape) = self.settle(rack_file::read(&self.out)?, earlier)?;
        let fabric = plan.fabric();
        let earlier_subnets = earlier.and_then(|earlier| earlier.subnets);
        let is_testbed = self.testbed.unwrap_or(earlier_subnets.is_some());
        let subnets = self.subnets.or(earlier_subnets).unwrap_or(DEFAULT_SUBNETS);
        let mut files = files::generate(&plan, is_testbed.then_some(subnets))?;
        let figures = FabricFigures::new(&Router::new(fabric, plan.routing), &plan.members)
            .context("the servers are not connected")?;
        if let Some(earlier) = earlier.filter(|_| !is_testbed) {
            let cables = earlier.new_cables(&plan.members);
            if !cables.is_empty() {
                files.push(lists::new_cables(&plan, &cables));
            }
        }

        // Everything that can be refused is refused before the first write.
        let directory = PlanDirectory::check(&self.out, &files, self.force)?;
        let edits = Edits::carry_over(&self.out, &manifest, earlier, &plan, &files)?;
        // A plan makes only its usual key, and not once a rotation has left that one behind.
        let keys = plan.keys();
        let earlier_keys = earlier.map_or(&[][..], |earlier| &earlier.placed_keys);
        let may_create = keys == [KEY_FILE] && earlier_keys.iter().all(|key| key == KEY_FILE);
        let actions = KeyAction::choose(&self.out, &keys, self.key.as_deref(), may_create, &warn)?;

        let copies = directory.set_aside(&edits)?;
        let mut written = summarize(&files);
        written.extend(self.write_keys(&keys, &actions, is_testbed)?);
        let is_mounted = |key: &&String| is_testbed && keys.contains(key);
        for key in earlier_keys.iter().filter(|key| !is_mounted(key)) {
            key::remove_copy(&self.out.join(key), &self.out.join(mounted_key(key)))?;
        }
        let removed = directory.write(&manifest, &edits)?;
        if rack_file::write_template(&self.out)? {
            written.push(WrittenFile {
                path: RACK_FILE.into(),
                description: "yours to fill in: host names, NICs, and settings for all servers",
            });
        }
        if is_testbed {
            directory.make_world_readable()?;
        }

        let mut warnings = Vec::from_iter(directory.stray_files_warning()?);
        warnings.extend(self.ipv4_warning(fabric));
        warnings.extend(misleading_name_warning(&plan));
        warnings.extend(earlier.into_iter().flat_map(|it| it.change_warnings(&plan)));
        warnings.extend(self.edit_warnings(&edits, &copies));
        if let Err(cause) = Diagram::of_plan(&plan) {
            warnings.push(format!("{cause}, so there is none: cable from the list"));
        }
        warnings.into_iter().for_each(warn);
        Ok(WrittenPlan {
            plan,
            figures,
            shape,
            given_ports: self.size.n,
            earlier_members: earlier.and_then(|earlier| earlier.members_in(fabric)),
            out: self.out,
            files: written,
            removed,
            edited: edits.in_force.into_keys().collect(),
            set_aside: copies.into_values().collect(),
        })
    }

    /// Writes the keys, and a testbed's copies of them. Returns them for the report.
    fn write_keys(
        &self,
        keys: &[String],
        actions: &[KeyAction],
        is_testbed: bool,
    ) -> Result<Vec<WrittenFile>> {
        let mut written = Vec::new();
        for (key, action) in keys.iter().zip(actions) {
            action.apply(&self.out.join(key))?;
            written.push(WrittenFile {
                path: key.clone(),
                description: action.description(),
            });
            if is_testbed {
                let path = mounted_key(key);
                key::copy_for_containers(&self.out.join(key), &self.out.join(&path))?;
                let description = "its copy for the containers";
                written.push(WrittenFile { path, description });
            }
        }
        Ok(written)
    }

    /// A warning for each file that was set aside, and for each thing that edited files lack.
    fn edit_warnings(&self, edits: &Edits, copies: &BTreeMap<PathBuf, PathBuf>) -> Vec<String> {
        let shown = |path: &PathBuf| self.out.join(path).display().to_string();
        let set_aside = edits.set_aside.iter().map(|(path, reason)| {
            let (copy, path) = (copies[path].display(), shown(path));
            format!("{path} seems edited, and is kept as {copy}: {reason}")
        });
        let lacking = edits.lacking.iter().map(|(what, paths)| {
            let files = first_and_count(&self.out.join(&paths[0]), paths.len());
            format!("your edits stay in {files}, in place of {what}")
        });
        set_aside.chain(lacking).collect()
    }

    /// A warning if the IPv4 prefix was left to the plan, and the default one is too small.
    fn ipv4_warning(&self, fabric: Fabric) -> Option<String> {
        if self.ipv4.is_some() {
            return None;
        }
        let default = Addressing::DEFAULT_IPV4;
        match fitting_ipv4(fabric) {
            Some(ipv4) if ipv4 == default => None,
            Some(ipv4) => Some(format!(
                "{default} is too small for {} servers, so the plan uses {ipv4}; --ipv4 chooses another",
                fabric.server_count()
            )),
            None => Some(format!(
                "no private IPv4 prefix holds {fabric}, so the plan has IPv6 alone"
            )),
        }
    }
}

/// A warning if one of the operator's host names reads as the name of another server.
fn misleading_name_warning(plan: &Plan) -> Option<String> {
    let fabric = plan.fabric();
    plan.hosts.iter().find_map(|host| {
        let (own, read) = (plan.server_named(&host.name)?, fabric.parse_server(&host.name).ok()?);
        let [own, read] = [own, read].map(|server| fabric.name(server));
        (own != read).then(|| format!(
            "{} is server {own}, but commands such as `dpillar ping` read that name as {read}: give them {own}, or its address",
            host.name
        ))
    })
}

/// Lists the files for the report, with one entry for all the servers' configurations.
fn summarize(files: &[PlanFile]) -> Vec<WrittenFile> {
    let entry = |file: &PlanFile| WrittenFile {
        path: if file.path.starts_with(SERVERS_DIRECTORY) {
            format!("{SERVERS_DIRECTORY}/")
        } else {
            file.path.display().to_string()
        },
        description: file.description,
    };
    let shown = files
        .iter()
        .filter(|file| file.path != Path::new(RACK_COPY));
    let mut entries: Vec<_> = shown.map(entry).collect();
    entries.dedup();
    entries
}
