//! The steps from the user's choices to a written plan.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, Result};
use dpillar_analysis::partial::FabricFigures;
use dpillar_config::{KernelMode, NicSelector, values};
use dpillar_routing::{Router, Routing};
use dpillar_topology::{AddressError, Addressing, Fabric, Membership, Port};
use ipnet::{Ipv4Net, Ipv6Net};

use crate::diagram::Diagram;
use crate::directory::{PlanDirectory, first_and_count};
use crate::earlier::EarlierPlan;
use crate::edits::Edits;
use crate::error::Error;
use crate::key::{self, KeyAction};
use crate::manifest::Manifest;
use crate::paths::{KEY_FILE, MOUNTED_KEY, SERVERS_DIRECTORY};
use crate::plan::{DEFAULT_HOST_PREFIX, Plan, PlanFile, default_nic, fitting_ipv4};
use crate::shape::{self, ShapeChoice, SizeRequest};
use crate::testbed::DEFAULT_SUBNETS;
use crate::{files, lists};

/// What the user asks for. The fields that [`Plan`] has too mean the same as there. A choice that
/// is `None` is the earlier plan's, or else the default.
pub struct PlanRequest {
    pub size: SizeRequest,
    /// The retired servers, by name, host name or address.
    pub absent: Option<Vec<String>>,
    pub ipv4: Option<PrefixOrOff<Ipv4Net>>,
    pub ipv6: Option<PrefixOrOff<Ipv6Net>>,
    pub routing: Option<Routing>,
    pub kernel: Option<KernelMode>,
    pub nics: [Option<NicSelector>; 2],
    pub host_prefix: Option<String>,
    pub management_domain: Option<Option<String>>,
    pub keyed: Option<bool>,
    /// A key file to copy into the plan, instead of generating a key.
    pub key: Option<PathBuf>,
    /// Whether to write a Compose testbed instead of a rack.
    pub testbed: Option<bool>,
    /// The pool that a testbed's networks take their subnets from.
    pub subnets: Option<Ipv4Net>,
    /// The directory to write to.
    pub out: PathBuf,
    /// Whether existing files may be overwritten.
    pub force: bool,
}

/// The servers' prefix for one version of IP, or `None` to turn that version off.
#[derive(Clone, Copy)]
pub struct PrefixOrOff<T>(pub Option<T>);

/// A plan that has been written, with all that its report shows.
pub struct WrittenPlan {
    pub plan: Plan,
    pub figures: FabricFigures,
    pub shape: ShapeChoice,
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
    /// refused fails with an [`Error`], before anything is written.
    pub fn execute(mut self, warn: impl Fn(String)) -> Result<WrittenPlan> {
        let manifest = Manifest::read(&self.out)?;
        let earlier = EarlierPlan::find(&self.out, &manifest)?;
        let earlier = earlier.as_ref();
        let earlier_plan = earlier.map(|earlier| &earlier.plan);
        let routing = self.routing.or(earlier_plan.map(|plan| plan.routing));
        let routing = routing.unwrap_or_default();
        let shape = shape::choose(self.size, routing, earlier_plan.map(|plan| &plan.members))?;
        let fabric = shape.members.fabric();
        let same_shape = earlier.filter(|earlier| earlier.plan.fabric() == fabric);
        if let Some(earlier) = earlier_plan {
            self.inherit(earlier, &shape.members);
        }

        let plan = self.plan(&shape.members, routing)?;
        let earlier_subnets = earlier.and_then(|earlier| earlier.subnets);
        let is_testbed = self.testbed.unwrap_or(earlier_subnets.is_some());
        let subnets = self.subnets.or(earlier_subnets).unwrap_or(DEFAULT_SUBNETS);
        let mut files = files::generate(&plan, is_testbed.then_some(subnets))?;
        let figures = FabricFigures::new(&Router::new(fabric, plan.routing), &plan.members)
            .context("the servers are not connected")?;
        if let Some(earlier) = same_shape.filter(|_| !is_testbed) {
            let cables = earlier.new_cables(&plan.members);
            if !cables.is_empty() {
                files.push(lists::new_cables(&plan, &cables));
            }
        }

        // Everything that can be refused is refused before the first write.
        let directory = PlanDirectory::check(&self.out, &files, self.force)?;
        let edits = Edits::carry_over(&self.out, &manifest, earlier, &plan, &files)?;
        let key_path = self.out.join(KEY_FILE);
        let choose_key = || KeyAction::choose(&key_path, self.key.as_deref(), &warn);
        let key = plan.keyed.then(choose_key).transpose()?;

        let copies = directory.set_aside(&edits)?;
        let mut written = summarize(&files);
        written.extend(self.write_keys(key, is_testbed)?);
        let removed = directory.write(&manifest, &edits)?;
        if is_testbed {
            directory.make_world_readable()?;
        }

        let mut warnings = Vec::from_iter(directory.stray_files_warning()?);
        warnings.extend(self.ipv4_warning(fabric));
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
            earlier_members: same_shape.map(|earlier| earlier.plan.members.clone()),
            out: self.out,
            files: written,
            removed,
            edited: edits.in_force.into_keys().collect(),
            set_aside: copies.into_values().collect(),
        })
    }

    /// Takes the earlier plan's choices where none was given, if they suit the servers in `filled`.
    fn inherit(&mut self, earlier: &Plan, filled: &Membership) {
        let fabric = filled.fabric();
        let ipv4 = earlier.addressing.ipv4_prefix();
        if Addressing::new(fabric, ipv4, None).is_ok() {
            self.ipv4.get_or_insert(PrefixOrOff(ipv4));
        }
        let ipv6 = earlier.addressing.ipv6_prefix();
        if Addressing::new(fabric, None, ipv6).is_ok() {
            self.ipv6.get_or_insert(PrefixOrOff(ipv6));
        }
        if earlier.fabric() == fabric {
            let retired = earlier.members.absent().iter();
            let names = retired.filter(|&&it| filled.contains(it));
            self.absent
                .get_or_insert(names.map(|&it| fabric.name(it)).collect());
        }
        for (nic, earlier) in self.nics.iter_mut().zip(&earlier.nics) {
            nic.get_or_insert(earlier.clone());
        }
        self.kernel.get_or_insert(earlier.kernel);
        self.host_prefix.get_or_insert(earlier.host_prefix.clone());
        self.management_domain
            .get_or_insert(earlier.management_domain.clone());
        self.keyed.get_or_insert(earlier.keyed);
    }

    /// The plan for the servers in `filled`, less the retired ones.
    fn plan(&self, filled: &Membership, routing: Routing) -> Result<Plan, Error> {
        let addressing = self.addressing(filled)?;
        let absent = self.absent.as_deref().unwrap_or_default();
        let nic = |port: Port| self.nics[port].clone().unwrap_or(default_nic(port));
        let host_prefix = self.host_prefix.as_deref().unwrap_or(DEFAULT_HOST_PREFIX);
        Ok(Plan {
            addressing,
            members: shape::retire(filled, addressing, absent)?,
            routing,
            kernel: self.kernel.unwrap_or_default(),
            nics: Port::BOTH.map(nic),
            host_prefix: host_prefix.into(),
            management_domain: self.management_domain.clone().flatten(),
            keyed: self.keyed.unwrap_or(true),
        })
    }

    fn addressing(&self, filled: &Membership) -> Result<Addressing, Error> {
        let fabric = filled.fabric();
        let ipv4 = self.ipv4.map_or_else(|| fitting_ipv4(fabric), |it| it.0);
        let ipv6 = self.ipv6.map_or(Some(Addressing::DEFAULT_IPV6), |it| it.0);
        Addressing::new(fabric, ipv4, ipv6).map_err(|error| match error {
            AddressError::TooSmall { .. } if !filled.is_all_filled() => {
                Error::NoAddressesForGrowth(error, fabric)
            }
            _ => Error::Addresses(error),
        })
    }

    /// Writes the key, if there is one, and a testbed's copy of it. Returns them for the report.
    fn write_keys(&self, action: Option<KeyAction>, is_testbed: bool) -> Result<Vec<WrittenFile>> {
        let (key, mounted) = (self.out.join(KEY_FILE), self.out.join(MOUNTED_KEY));
        let mut written = Vec::new();
        if let Some(action) = &action {
            action.apply(&key)?;
            written.push(WrittenFile {
                path: KEY_FILE.into(),
                description: action.description(),
            });
        }
        if is_testbed && action.is_some() {
            key::copy_for_containers(&key, &mounted)?;
            written.push(WrittenFile {
                path: MOUNTED_KEY.into(),
                description: "its copy for the containers",
            });
        } else {
            key::remove_copy(&key, &mounted)?;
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
    let mut entries: Vec<_> = files.iter().map(entry).collect();
    entries.dedup();
    entries
}

impl<T: FromStr> FromStr for PrefixOrOff<T> {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefix = values::or_off(text, |text| values::prefix(text, "")).map(Self);
        prefix.map_err(|_| "write a prefix of this IP version with its length, or off")
    }
}
