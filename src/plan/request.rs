//! The steps from the user's choices to a written plan.

use std::path::PathBuf;

use anyhow::{Context, Result};
use ipnet::{Ipv4Net, Ipv6Net};

use super::diagram::Diagram;
use super::directory::PlanDirectory;
use super::earlier::EarlierPlan;
use super::key::{self, KeyAction};
use super::shape::{self, ShapeChoice, SizeRequest};
use super::testbed::MOUNTED_KEY;
use super::{Error, KEY_FILE, Plan, PlanFile, SERVERS_DIRECTORY, fitting_ipv4, lists};
use crate::analysis::partial::FabricFigures;
use crate::config::{KernelMode, NicSelector};
use crate::routing::{Router, Routing};
use crate::topology::{AddressError, Addressing, Fabric, Membership};

/// What the user asks for. The fields that [`Plan`] has too mean the same as there.
pub struct PlanRequest {
    pub size: SizeRequest,
    /// The retired servers, by name, host name or address.
    pub absent: Vec<String>,
    /// The IPv4 prefix. `None` takes the earlier plan's, or else a default that fits.
    pub ipv4: Option<PrefixOrOff<Ipv4Net>>,
    /// The IPv6 prefix. `None` takes the earlier plan's, or else the default.
    pub ipv6: Option<PrefixOrOff<Ipv6Net>>,
    pub routing: Routing,
    pub kernel: KernelMode,
    pub nics: [NicSelector; 2],
    pub host_prefix: String,
    pub management_domain: Option<String>,
    pub keyed: bool,
    /// A key file to copy into the plan, instead of generating a key.
    pub key: Option<PathBuf>,
    /// For a Compose testbed, the pool that its networks take their subnets from. `None` asks for
    /// a rack.
    pub testbed_subnets: Option<Ipv4Net>,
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
        let earlier = EarlierPlan::find(&self.out);
        let earlier_members = earlier.as_ref().map(|earlier| &earlier.members);
        let shape = shape::choose(self.size, self.routing, earlier_members)?;
        let fabric = shape.members.fabric();
        let same_shape = earlier
            .as_ref()
            .filter(|earlier| earlier.members.fabric() == fabric);
        let continued = if self.starts_afresh() {
            None
        } else {
            earlier.as_ref()
        };
        if let Some(earlier) = continued {
            self.inherit_prefixes(earlier.addressing, fabric);
        }

        let plan = self.plan(&shape.members)?;
        let mut files = match self.testbed_subnets {
            Some(pool) => plan.testbed(pool)?,
            None => plan.rack()?,
        };
        let figures = FabricFigures::new(&Router::new(fabric, plan.routing), &plan.members)
            .context("the servers are not connected")?;

        // These two comparisons read the earlier plan's files, so they come before the writing.
        let changes =
            continued.map_or(Vec::new(), |earlier| earlier.change_warnings(&plan, &files));
        if let Some(earlier) = same_shape
            && !self.is_testbed()
        {
            let cables = earlier.new_cables(&plan.members);
            if !cables.is_empty() {
                files.push(lists::new_cables(&plan, &cables));
            }
        }

        let (written, removed) = self.write(&files, &warn)?;
        self.ipv4_warning(fabric).into_iter().for_each(&warn);
        changes.into_iter().for_each(&warn);
        if let Err(cause) = Diagram::of_plan(&plan) {
            warn(format!("{cause}, so there is none: cable from the list"));
        }
        Ok(WrittenPlan {
            plan,
            figures,
            shape,
            earlier_members: same_shape.map(|earlier| earlier.members.clone()),
            out: self.out,
            files: written,
            removed,
        })
    }

    fn is_testbed(&self) -> bool {
        self.testbed_subnets.is_some()
    }

    /// Whether this asks for a whole fabric by n and k alone. Such a plan takes no prefixes from
    /// the one that it replaces, and gets no warnings about what it changes.
    fn starts_afresh(&self) -> bool {
        let SizeRequest { n, k, servers } = self.size;
        n.is_some() && k.is_some() && servers.is_none() && self.absent.is_empty()
    }

    /// Takes the earlier plan's prefixes where none was given, if they have room for `fabric`.
    fn inherit_prefixes(&mut self, earlier: Addressing, fabric: Fabric) {
        let ipv4 = earlier.ipv4_prefix();
        let ipv6 = earlier.ipv6_prefix();
        if Addressing::new(fabric, ipv4, ipv6).is_ok() {
            self.ipv4.get_or_insert(PrefixOrOff(ipv4));
            self.ipv6.get_or_insert(PrefixOrOff(ipv6));
        }
    }

    /// The plan for the servers in `filled`, less the retired ones.
    fn plan(&self, filled: &Membership) -> Result<Plan, Error> {
        let addressing = self.addressing(filled)?;
        Ok(Plan {
            addressing,
            members: shape::retire(filled, addressing, &self.absent)?,
            routing: self.routing,
            kernel: self.kernel,
            nics: self.nics.clone(),
            host_prefix: self.host_prefix.clone(),
            management_domain: self.management_domain.clone(),
            keyed: self.keyed,
        })
    }

    fn addressing(&self, filled: &Membership) -> Result<Addressing, Error> {
        let fabric = filled.fabric();
        let ipv4 = match self.ipv4 {
            Some(PrefixOrOff(prefix)) => prefix,
            None => fitting_ipv4(fabric),
        };
        let ipv6 = match self.ipv6 {
            Some(PrefixOrOff(prefix)) => prefix,
            None => Some(Addressing::DEFAULT_IPV6),
        };
        Addressing::new(fabric, ipv4, ipv6).map_err(|error| match error {
            AddressError::TooSmall { .. } if !filled.is_all_filled() => {
                Error::NoAddressesForGrowth(error, fabric)
            }
            _ => Error::Addresses(error),
        })
    }

    /// Writes the key and the files. Returns the list for the report, and how many files of the
    /// earlier plan were removed.
    fn write(
        &self,
        files: &[PlanFile],
        warn: impl Fn(String),
    ) -> Result<(Vec<WrittenFile>, usize)> {
        let key_path = self.out.join(KEY_FILE);
        let mounted_key_path = self.out.join(MOUNTED_KEY);
        let mut written = summarize(files);

        // Everything that can be refused is refused before the first write.
        let directory = PlanDirectory::check(&self.out, files, self.force)?;
        if self.keyed {
            let action = KeyAction::choose(&key_path, self.key.as_deref(), &warn)?;
            action.apply(&key_path)?;
            written.push(WrittenFile {
                path: KEY_FILE.into(),
                description: action.description(),
            });
        }
        let removed = directory.write()?;
        directory.stray_files_warning()?.into_iter().for_each(&warn);
        if self.is_testbed() {
            directory.make_world_readable()?;
        }
        if self.is_testbed() && self.keyed {
            key::copy_for_containers(&key_path, &mounted_key_path)?;
            written.push(WrittenFile {
                path: MOUNTED_KEY.into(),
                description: "its copy for the containers",
            });
        } else {
            key::remove_copy(&key_path, &mounted_key_path)?;
        }
        Ok((written, removed))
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
