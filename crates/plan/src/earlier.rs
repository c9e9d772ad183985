//! The plan that a new one replaces, and the choices that it was made from.
//!
//! The choices are read back from its files. Any of those may have been edited, so each choice is
//! what most of them say. The hosts and the settings are those in its copy of the operator's file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use dpillar_config::rack::RackFile;
use dpillar_config::{Config, DEFAULT_METRICS_PORT, NicSelector, key_files};
use dpillar_topology::{Fabric, Membership, Port, Server, plain_name};
use ipnet::Ipv4Net;

use crate::error::{Error, MAX_SERVERS};
use crate::manifest::Manifest;
use crate::paths::{self, KEY_FILE, KEYS_DIRECTORY, NEW_CABLES, SERVERS_DIRECTORY};
use crate::plan::{DEFAULT_HOST_PREFIX, Plan, PlanFile, default_nic};
use crate::testbed::{DEFAULT_SUBNETS, pool_of};
use crate::{files, lists, rack_file};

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
    /// The keys that it gave the servers, which edits may since have changed in `plan`.
    pub placed_keys: Vec<String>,
    /// The cables that it listed as new.
    pub listed_cables: Vec<(Server, Port)>,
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
        let rack = Arc::new(rack_file::read_copy(root)?);
        let Some(mut plan) = choices(&configs, &cabling, rack, is_testbed) else {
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
        let placing = if is_testbed {
            "compose.yaml"
        } else {
            "inventory.yaml"
        };
        let mut placed_keys = plan.keys();
        let as_placed = Plan {
            key_files: keys_named_in(&read(placing)?),
            ..as_written
        };
        // The file that places the keys is behind a rotation by hand. If it names none, that may
        // instead be its own edit, which only its digest tells.
        if as_placed.keys() != placed_keys
            && let Ok(placed) = files::generate(&as_placed, subnets)
            && let Some(file) = placed.into_iter().find(|it| it.path == Path::new(placing))
            && (!as_placed.key_files.is_empty()
                || manifest.has(&file.path, file.text.as_bytes()) == Some(true))
        {
            placed_keys = as_placed.keys();
            files.push(file);
        }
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
            placed_keys,
            listed_cables,
        }))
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
    let files = manifest
        .0
        .keys()
        .filter(|it| it.starts_with(SERVERS_DIRECTORY));
    let hosts = files.filter_map(|it| it.file_stem()?.to_str());
    let listed = BTreeSet::from_iter(hosts.filter_map(|host| plan.server_named(host)));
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
fn choices(
    configs: &BTreeMap<PathBuf, Config>,
    cabling: &str,
    rack: Arc<RackFile>,
    is_testbed: bool,
) -> Option<Plan> {
    // An edit usually adds a setting, so in a tie the shorter file is the unedited one.
    let mut all = Vec::from_iter(configs.values());
    all.sort_by_cached_key(|config| config.to_yaml().len());
    let members = &most_common(&all, |config| {
        let (fabric, members) = (config.fabric(), &config.members);
        (fabric.n(), fabric.k(), members.filled(), members.absent())
    })?;
    let members = members.members.clone();
    all.retain(|config| config.fabric() == members.fabric());

    let fabric = members.fabric();
    let host = |fabric: Fabric, server| rack.hosts.get(fabric.rank(server) as usize);
    let nic = |port: Port| {
        let is_usual = |server| host(fabric, server).is_none_or(|host| host.nics[port].is_none());
        let listed = rows(cabling)
            .filter(|row| row.side == port && fabric.parse_server(&row.server).is_ok_and(is_usual));
        let listed = listed.filter_map(|row| row.nic.parse().ok());
        let configured = all.iter().filter(|it| is_usual(it.identity));
        let configured = configured.map(|it| it.interfaces[port].clone());
        let nic = most_common(listed.chain(configured), NicSelector::to_string);
        nic.filter(|_| !is_testbed)
            .unwrap_or_else(|| default_nic(port))
    };
    let host_prefix = |(path, config): (&PathBuf, &Config)| {
        let name = plain_name(&config.fabric().name(config.identity));
        let host = path.file_stem()?.to_str()?;
        Some(host.strip_suffix(&name)?.strip_suffix('-')?.to_owned())
    };
    let is_unlisted = |(_, it): &(_, &Config)| host(it.fabric(), it.identity).is_none();
    let host_prefix = configs.iter().filter(is_unlisted).find_map(host_prefix);
    let prefixes = |config: &&&Config| Vec::from_iter(config.addressing.prefixes());
    let kernels = all.iter().map(|config| config.datapath.kernel);
    let keyed = Vec::from_iter(
        all.iter()
            .map(|it| &it.key_files)
            .filter(|it| !it.is_empty()),
    );
    // Keys that are kept elsewhere are the operator's to place, and their paths count as edits.
    let is_plans =
        |files: &Vec<PathBuf>| files.iter().all(|it| key_files::name_in_keys(it).is_some());
    let key_files = match most_common(&keyed, |files| **files) {
        _ if keyed.len() * 2 < all.len() => Vec::new(),
        Some(&files) if is_plans(files) => files.clone(),
        _ => vec![KEY_FILE.into()],
    };
    Some(Plan {
        addressing: most_common(&all, prefixes)?.addressing,
        members,
        routing: most_common(&all, |config| config.routing.as_str())?.routing,
        kernel: most_common(kernels, |kernel| kernel.as_str())?,
        nics: Port::BOTH.map(nic),
        host_prefix: host_prefix.unwrap_or(DEFAULT_HOST_PREFIX.into()),
        management_domain: None,
        key_files: rack.key_files.clone().unwrap_or(key_files),
        hosts: rack.hosts.clone(),
        rack,
    })
}

/// The domain of the first quoted host name in a list of targets or an inventory that has one.
fn management_domain(plan: &Plan, text: &str) -> Option<String> {
    let port = format!(":{DEFAULT_METRICS_PORT}");
    let mut names = text.split('"').filter_map(|word| word.split_once('.'));
    let (_, domain) = names.find(|(host, _)| plan.server_named(host).is_some())?;
    Some(domain.trim_end_matches(&port).into())
}

/// The keys that an inventory or a Compose file gives the servers.
fn keys_named_in(text: &str) -> Vec<PathBuf> {
    let mut keys = Vec::new();
    for word in text.split(['"', ':']) {
        let mut starts = ["{{ inventory_dir }}/", "/etc/dpillar/"].into_iter();
        let path = starts
            .find_map(|start| word.strip_prefix(start))
            .map(PathBuf::from);
        keys.extend(path.filter(|it| it.starts_with(KEYS_DIRECTORY) && !keys.contains(it)));
    }
    keys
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
