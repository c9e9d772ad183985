//! The steps from the user's choices to a written plan.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result};
use dpillar_analysis::partial::FabricFigures;
use dpillar_config::rack::RackFile;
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
use crate::paths::{KEY_FILE, RACK_COPY, RACK_FILE, SERVERS_DIRECTORY, mounted_key};
use crate::plan::{DEFAULT_HOST_PREFIX, Plan, PlanFile, default_nic, fitting_ipv4};
use crate::shape::{self, Prefixes, ShapeChoice, SizeRequest};
use crate::testbed::DEFAULT_SUBNETS;
use crate::{files, lists, rack_file};

/// What the user asks for. The fields that [`Plan`] has too mean the same as there. A choice that
/// is `None` is that of the operator's file, or else the earlier plan's, or else the default.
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
    /// Whether control frames are signed.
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
    /// refused fails with an [`Error`], before anything is written.
    pub fn execute(mut self, warn: impl Fn(String)) -> Result<WrittenPlan> {
        let manifest = Manifest::read(&self.out)?;
        let earlier = EarlierPlan::find(&self.out, &manifest)?;
        let earlier = earlier.as_ref();
        let earlier_plan = earlier.map(|earlier| &earlier.plan);
        let rack = rack_file::read(&self.out)?;
        self.adopt(&rack, earlier_plan)?;
        if let Some(earlier) = earlier_plan {
            self.inherit_settings(earlier);
        }
        let (routing, prefixes) = (
            self.routing.unwrap_or_default(),
            self.prefixes(earlier_plan),
        );
        let shape = shape::choose(
            self.size,
            routing,
            prefixes,
            earlier_plan.map(|it| &it.members),
        )?;
        let fabric = shape.members.fabric();
        if let Some(earlier) = earlier {
            self.inherit_for_shape(earlier, &shape.members);
        }

        let plan = self.plan(&shape.members, rack, earlier_plan)?;
        if let Some(earlier) = earlier {
            earlier.check_hosts_stay(&plan)?;
        }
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

    /// Takes the choices that the operator's file makes, and refuses an option that contradicts one.
    fn adopt(&mut self, rack: &RackFile, earlier: Option<&Plan>) -> Result<(), Error> {
        fn agree<T: Clone + PartialEq>(given: &mut Option<T>, set: Option<T>) -> bool {
            set.is_none_or(|set| *given.get_or_insert(set.clone()) == set)
        }
        let keyed = rack.key_files.as_ref().map(|files| !files.is_empty());
        let key_flag = if self.key.is_some() {
            "--key"
        } else {
            "--no-key"
        };
        let ([left, right], [set_left, set_right]) = (&mut self.nics, rack.nics.clone());
        for (key, flag, agrees) in [
            (
                "routing",
                "--routing",
                agree(&mut self.routing, rack.routing),
            ),
            (
                "datapath.kernel",
                "--kernel",
                agree(&mut self.kernel, rack.kernel),
            ),
            ("interfaces.left", "--left", agree(left, set_left)),
            ("interfaces.right", "--right", agree(right, set_right)),
            ("auth.key_files", key_flag, agree(&mut self.keyed, keyed)),
        ] {
            if !agrees {
                let cause = format!("{flag} says otherwise: leave that out, or change this key");
                return Err(rack.error(&format!("settings.{key}"), cause).into());
            }
        }
        // The list gives the size only when its length changes, and drops no server that it never named.
        let listed = rack.hosts.len() as u32;
        let servers = match earlier.map(|it| (it.hosts.len() as u32, it.members.filled())) {
            Some((before, filled)) if before == listed => filled,
            Some((before, filled)) if before < filled => filled.max(listed),
            _ => listed,
        };
        if listed > 0 {
            self.size.servers.get_or_insert(servers);
        }
        Ok(())
    }

    /// Takes the earlier plan's choices where none was given. One that came from the operator's
    /// file ends when it is taken out of that file.
    fn inherit_settings(&mut self, earlier: &Plan) {
        let set = &earlier.rack;
        if set.routing.is_none() {
            self.routing.get_or_insert(earlier.routing);
        }
        if set.kernel.is_none() {
            self.kernel.get_or_insert(earlier.kernel);
        }
        for port in Port::BOTH.into_iter().filter(|&it| set.nics[it].is_none()) {
            self.nics[port].get_or_insert(earlier.nics[port].clone());
        }
        if set.key_files.is_none() {
            self.keyed.get_or_insert(!earlier.key_files.is_empty());
        }
        self.host_prefix.get_or_insert(earlier.host_prefix.clone());
        self.management_domain
            .get_or_insert(earlier.management_domain.clone());
    }

    /// The prefixes that the servers get, unless their shape turns out to need wider ones.
    fn prefixes(&self, earlier: Option<&Plan>) -> Prefixes {
        let earlier = earlier.map(|plan| plan.addressing);
        let ipv4 = earlier.map_or(Some(Addressing::DEFAULT_IPV4), |it| it.ipv4_prefix());
        let ipv6 = earlier.map_or(Some(Addressing::DEFAULT_IPV6), |it| it.ipv6_prefix());
        Prefixes(
            self.ipv4.map_or(ipv4, |it| it.0),
            self.ipv6.map_or(ipv6, |it| it.0),
        )
    }

    /// Takes the earlier plan's prefixes and retired servers, if they suit the servers in `filled`.
    fn inherit_for_shape(&mut self, earlier: &EarlierPlan, filled: &Membership) {
        let fabric = filled.fabric();
        let ipv4 = earlier.plan.addressing.ipv4_prefix();
        if Addressing::new(fabric, ipv4, None).is_ok() {
            self.ipv4.get_or_insert(PrefixOrOff(ipv4));
        }
        let ipv6 = earlier.plan.addressing.ipv6_prefix();
        if Addressing::new(fabric, None, ipv6).is_ok() {
            self.ipv6.get_or_insert(PrefixOrOff(ipv6));
        }
        if let Some(members) = earlier.members_in(fabric) {
            let names = members.absent().iter().filter(|&&it| filled.contains(it));
            self.absent
                .get_or_insert(names.map(|&it| fabric.name(it)).collect());
        }
    }

    /// The plan for the servers in `filled`, less the retired ones.
    fn plan(
        &self,
        filled: &Membership,
        rack: RackFile,
        earlier: Option<&Plan>,
    ) -> Result<Plan, Error> {
        let nic = |port: Port| self.nics[port].clone().unwrap_or(default_nic(port));
        let host_prefix = self.host_prefix.as_deref().unwrap_or(DEFAULT_HOST_PREFIX);
        let by_hand = earlier.filter(|it| it.rack.key_files.is_none() && !it.key_files.is_empty());
        let key_files = match (&rack.key_files, by_hand) {
            _ if self.keyed == Some(false) => Vec::new(),
            (Some(files), _) => files.clone(),
            (None, Some(earlier)) => earlier.key_files.clone(),
            (None, None) => vec![KEY_FILE.into()],
        };
        let mut plan = Plan {
            addressing: self.addressing(filled)?,
            members: filled.clone(),
            routing: self.routing.unwrap_or_default(),
            kernel: self.kernel.unwrap_or_default(),
            nics: Port::BOTH.map(nic),
            hosts: rack.hosts.clone(),
            host_prefix: host_prefix.into(),
            management_domain: self.management_domain.clone().flatten(),
            key_files,
            rack: Arc::new(rack),
        };
        let resolve = |name: &String| {
            let server = plan.server_named(name.split('.').next().unwrap_or(name));
            server.map_or(name.clone(), |server| plan.fabric().name(server))
        };
        let absent = Vec::from_iter(self.absent.iter().flatten().map(resolve));
        plan.members = shape::retire(filled, plan.addressing, &absent)?;
        Ok(plan)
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

impl<T: FromStr> FromStr for PrefixOrOff<T> {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefix = values::or_off(text, |text| values::prefix(text, "")).map(Self);
        prefix.map_err(|_| "write a prefix of this IP version with its length, or off")
    }
}
