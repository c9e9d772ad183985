//! The plan that a new one replaces: the choices that it was made from, and what to warn of.
//!
//! The choices are read back from its files. Any of those may have been edited, so each choice is
//! what most of them say.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Result;
use dpillar_config::{Config, DEFAULT_METRICS_PORT, NicSelector};
use dpillar_topology::{Membership, Port, Server, plain_name};
use ipnet::Ipv4Net;

use crate::error::{Error, MAX_SERVERS};
use crate::manifest::Manifest;
use crate::parts::Parts;
use crate::paths::{self, NEW_CABLES, SERVERS_DIRECTORY};
use crate::plan::{DEFAULT_HOST_PREFIX, Plan, PlanFile, default_nic};
use crate::testbed::{DEFAULT_SUBNETS, pool_of};
use crate::{files, lists};

/// The plan that is in the output directory already.
pub struct EarlierPlan {
    pub plan: Plan,
    /// For a testbed, the pool of its subnets.
    pub subnets: Option<Ipv4Net>,
    /// The servers' configurations as they are now, by their paths from the directory.
    pub configs: BTreeMap<PathBuf, Config>,
    /// The text of each file as those choices generate it, and so without the operator's edits.
    pub generated: BTreeMap<PathBuf, String>,
    /// Whether an unedited configuration confirms the choices.
    pub is_certain: bool,
    /// The cables that it listed as new.
    listed_cables: Vec<(Server, Port)>,
}

/// The columns of a cabling list that are read back.
#[derive(serde::Deserialize)]
struct CableRow {
    server: String,
    nic: String,
    side: Port,
}

impl EarlierPlan {
    /// Finds the plan in `root`. A configuration that does not load is a reason to refuse, since
    /// its settings could not be kept.
    pub fn find(root: &Path, manifest: &Manifest) -> Result<Option<Self>> {
        let mut configs = BTreeMap::new();
        let paths = manifest.0.keys();
        for path in paths.filter(|path| path.starts_with(SERVERS_DIRECTORY)) {
            if root.join(path).exists() {
                configs.insert(path.clone(), load(&root.join(path))?);
            }
        }
        let is_testbed = manifest.0.contains_key(Path::new("compose.yaml"));
        let read = |name: &str| -> Result<String> {
            let bytes = paths::read(&root.join(name))?.unwrap_or_default();
            Ok(String::from_utf8_lossy(&bytes).into())
        };
        let cabling = read("cabling.csv")?;
        let Some(mut plan) = choices(&configs, &cabling, is_testbed) else {
            return Ok(None);
        };
        plan.management_domain = ["targets.json", "inventory.yaml"]
            .into_iter()
            .find(|name| root.join(name).exists())
            .map(read)
            .transpose()?
            .and_then(|text| management_domain(&plan, &text));
        let subnets = is_testbed.then(|| {
            let pools = configs.values().filter_map(|config| pool_of(&plan, config));
            most_common(pools, |&pool| pool).unwrap_or(DEFAULT_SUBNETS)
        });

        let cable = |row: CableRow| Some((plan.fabric().parse_server(&row.server).ok()?, row.side));
        let listed_cables = Vec::from_iter(rows(&read(NEW_CABLES)?).filter_map(cable));
        let as_written = Plan {
            members: listed_members(&plan, manifest).unwrap_or(plan.members.clone()),
            ..plan.clone()
        };
        let mut files = files::generate(&as_written, subnets).unwrap_or_default();
        let is_unedited = |file: &PlanFile| {
            let found = paths::read(&root.join(&file.path)).unwrap_or_default();
            found.is_some_and(|bytes| is_as_generated(&bytes, &file.text))
        };
        let mut servers = files.iter().filter(|it| configs.contains_key(&it.path));
        let is_certain = servers.any(is_unedited);
        files.push(lists::new_cables(&plan, &listed_cables));
        let generated = files.into_iter().map(|file| (file.path, file.text));
        Ok(Some(Self {
            plan,
            subnets,
            configs,
            generated: generated.collect(),
            is_certain,
            listed_cables,
        }))
    }

    /// The cables that a plan of the same shape adds. If `--servers` is unchanged, as when a
    /// command is repeated with a forgotten option, the cables that were listed as new stay on the
    /// list.
    pub fn new_cables(&self, members: &Membership) -> Vec<(Server, Port)> {
        let mut new = BTreeSet::from_iter(Parts::difference(members, &self.plan.members).cables);
        if members.filled() == self.plan.members.filled() {
            new.extend(&self.listed_cables);
        }
        members
            .cables()
            .filter(|cable| new.contains(cable))
            .collect()
    }

    /// Warnings about what `plan` changes, perhaps by accident: the shape, the prefixes, or the
    /// retirement of a server.
    pub fn change_warnings(&self, plan: &Plan) -> Vec<String> {
        let members = &self.plan.members;
        let (old, new) = (members.fabric(), plan.fabric());
        let mut warnings = Vec::new();
        if old != new {
            warnings.push(format!(
                "the earlier plan was a {old}, which holds {most} servers: {new} gives them other \
                 addresses, and may need other cables; to go back, give -n {n} -k {k} --servers {servers}",
                most = old.server_count(),
                n = old.n(),
                k = old.k(),
                servers = members.filled(),
            ));
        }
        let retired = members.absent().iter();
        let back = retired.filter(|&&server| old != new || plan.members.contains(server));
        let back = Vec::from_iter(back.map(|&server| old.name(server))).join(", ");
        if !back.is_empty() {
            warnings.push(format!(
                "{back} was retired, and is no longer: --absent takes the whole list of retired servers"
            ));
        }
        let [before, now] = [&self.plan, plan].map(|plan| {
            let prefixes = plan.addressing.prefixes();
            Vec::from_iter(prefixes.map(|prefix| prefix.to_string())).join(" and ")
        });
        if before != now {
            warnings.push(format!("the addresses move from {before} to {now}"));
        }
        warnings
    }
}

/// Loads a configuration that is in the plan's directory.
pub fn load(path: &Path) -> Result<Config> {
    paths::check_ordinary(path)?;
    Ok(Config::load_planned(path).map_err(Error::EarlierConfig)?)
}

/// Whether a file holds the generated `text`. Earlier releases wrote no `auth` line without a key.
pub fn is_as_generated(bytes: &[u8], text: &str) -> bool {
    let unsigned = "auth: { accept_unsigned: true }\n";
    bytes == text.as_bytes() || bytes == text.replace(unsigned, "").as_bytes()
}

/// The servers that the manifest lists, if the configurations have since been given others by hand.
fn listed_members(plan: &Plan, manifest: &Manifest) -> Option<Membership> {
    let fabric = plan.fabric();
    let hosts = manifest.0.keys().filter_map(|it| it.file_stem()?.to_str());
    let listed = BTreeSet::from_iter(hosts.flat_map(|host| plan.addressing.parse_server(host)));
    if listed == plan.members.servers().collect() {
        return None;
    }
    let last = listed.iter().map(|&server| fabric.rank(server)).max()?;
    let filled = Membership::first(fabric, last + 1).ok();
    let filled = filled.filter(|_| last < MAX_SERVERS)?;
    let absent = Vec::from_iter(filled.servers().filter(|it| !listed.contains(it)));
    filled.without(&absent).ok()
}

/// The choices that gave most of these configurations, but for the management domain.
fn choices(configs: &BTreeMap<PathBuf, Config>, cabling: &str, is_testbed: bool) -> Option<Plan> {
    // An edit usually adds a setting, so in a tie the shorter file is the unedited one.
    let mut all = Vec::from_iter(configs.values());
    all.sort_by_cached_key(|config| config.to_yaml().len());
    let members = &most_common(&all, |config| {
        let (fabric, members) = (config.fabric(), &config.members);
        (fabric.n(), fabric.k(), members.filled(), members.absent())
    })?;
    let members = members.members.clone();
    all.retain(|config| config.fabric() == members.fabric());

    let nic = |port: Port| {
        let listed = rows(cabling).filter(|row| row.side == port);
        let listed = listed.filter_map(|row| row.nic.parse().ok());
        let configured = all.iter().map(|it| it.interfaces[port].clone());
        let nic = most_common(listed.chain(configured), NicSelector::to_string);
        nic.filter(|_| !is_testbed)
            .unwrap_or_else(|| default_nic(port))
    };
    let host_prefix = |(path, config): (&PathBuf, &Config)| {
        let name = plain_name(&config.fabric().name(config.identity));
        let host = path.file_stem()?.to_str()?;
        Some(host.strip_suffix(&name)?.strip_suffix('-')?.to_owned())
    };
    let host_prefix = configs.iter().find_map(host_prefix);
    let prefixes = |config: &&&Config| Vec::from_iter(config.addressing.prefixes());
    let kernels = all.iter().map(|config| config.datapath.kernel);
    let keyed = all.iter().map(|config| !config.key_files.is_empty());
    Some(Plan {
        addressing: most_common(&all, prefixes)?.addressing,
        members,
        routing: most_common(&all, |config| config.routing.as_str())?.routing,
        kernel: most_common(kernels, |kernel| kernel.as_str())?,
        nics: Port::BOTH.map(nic),
        host_prefix: host_prefix.unwrap_or(DEFAULT_HOST_PREFIX.into()),
        management_domain: None,
        keyed: keyed.clone().filter(|&it| it).count() * 2 >= keyed.count(),
    })
}

/// The domain of the first quoted host name in a list of targets or an inventory that has one.
fn management_domain(plan: &Plan, text: &str) -> Option<String> {
    let (prefix, port) = (&plan.host_prefix, format!(":{DEFAULT_METRICS_PORT}"));
    let mut names = text.split('"').filter_map(|word| word.split_once('.'));
    let (_, domain) = names.find(|(host, _)| {
        let name = host.strip_prefix(prefix);
        name.is_some_and(|name| name.starts_with('-')) && plan.addressing.parse_server(host).is_ok()
    })?;
    Some(domain.trim_end_matches(&port).into())
}

/// The rows of a cabling list that can be read.
fn rows(text: &str) -> impl Iterator<Item = CableRow> {
    let reader = csv::Reader::from_reader(text.as_bytes());
    reader.into_deserialize().flatten()
}

/// The first of the items whose `key` is the most common.
fn most_common<T, K: Ord>(items: impl IntoIterator<Item = T>, key: impl Fn(&T) -> K) -> Option<T> {
    let mut votes = BTreeMap::new();
    for (position, item) in items.into_iter().enumerate() {
        votes.entry(key(&item)).or_insert((0, position, item)).0 -= 1;
    }
    let votes = votes.into_values();
    let winner = votes.min_by_key(|&(count, position, _)| (count, position));
    winner.map(|(_, _, item)| item)
}
