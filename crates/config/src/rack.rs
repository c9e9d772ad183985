//! The operator's description of a rack, from which `dpillar plan` makes the servers' files: their
//! host names, their NICs, and the settings that all of them have.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use dpillar_routing::Routing;
use dpillar_topology::{PerPort, Port};

use crate::config::{Config, KernelMode, NicSelector};
use crate::error::{Error, ParseError};
use crate::schema::{self, KEYS};
use crate::values::{self, Parsed};
use crate::yaml::{self, Entry, Mistake, Shape, Value};
use crate::{key_files, text};

/// The most hosts that the file can list. So many fit in its limits even with two MAC addresses each.
pub const MAX_HOSTS: usize = 2048;
/// The limit that DNS sets on one label of a name.
pub const MAX_LABEL: usize = 63;

const HOST_EXAMPLE: &str = "a host name, or { name: alder, left: eno1, right: eno2 }";
/// Words that YAML reads as something other than text, and names that Ansible has a use for.
const RESERVED_NAMES: &str = "yes no on off true false null all ungrouped localhost dpillar";
/// The keys that the plan sets for itself, each with what to do instead.
const PLANS_KEYS: [(&str, &str); 9] = [
    ("fabric.n", "give -n"),
    ("fabric.k", "give -k"),
    ("fabric.servers", "list the hosts, or give --servers"),
    ("fabric.absent", "give --absent"),
    ("identity.column", "it follows from the order of the hosts"),
    ("identity.row", "it follows from the order of the hosts"),
    ("host.ipv4", "give --ipv4"),
    ("host.ipv6", "give --ipv6"),
    (
        "metrics.listen",
        "give --management-domain to listen on all addresses",
    ),
];

static FILE: LazyLock<Shape> = LazyLock::new(|| {
    let host = Shape::Mapping {
        example: HOST_EXAMPLE,
        keys: Vec::from(["name", "left", "right"].map(|key| (key, Shape::Scalar))),
    };
    let hosts = Shape::List(Shape::OneOrMapping(host.into()).into());
    Shape::Mapping {
        example: "the keys `hosts` and `settings`",
        keys: vec![("hosts", hosts), ("settings", schema::FILE.clone())],
    }
});

/// A server as the operator knows it.
#[derive(Clone)]
pub struct Host {
    pub name: String,
    /// Its NICs, where they are not those of the other servers.
    pub nics: PerPort<Option<NicSelector>>,
}

/// A `rack.yaml`. Most settings depend on the fabric, and so are checked only by [`Self::apply`].
/// The fields are those that a plan needs before it has one.
pub struct RackFile {
    /// In the fill order.
    pub hosts: Vec<Host>,
    pub nics: PerPort<Option<NicSelector>>,
    pub routing: Option<Routing>,
    pub kernel: Option<KernelMode>,
    pub key_files: Option<Vec<PathBuf>>,
    document: Document,
}

struct Document {
    path: PathBuf,
    text: String,
    tree: Value,
}

impl RackFile {
    /// Reads the contents of the file at `path`, in whichever encoding it was saved.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self, Error> {
        let text = text::decode(bytes).map_err(|error| error.in_file(path))?;
        let tree = yaml::read(&text, &FILE).map_err(|error| error.in_file(path))?;
        let path = path.into();
        let document = Document { path, text, tree };
        let settings = document.get("settings");
        let locate = |mistake| document.locate(mistake);
        for (key, advice) in PLANS_KEYS {
            if settings.get(key).is_given() {
                let cause = format!("the plan sets this key: {advice}");
                return Err(locate(settings.get(key).mistake(cause)));
            }
        }
        Ok(Self {
            hosts: read_hosts(&document.get("hosts")).map_err(locate)?,
            nics: read_nics(&settings.get("interfaces")).map_err(locate)?,
            routing: optional(&settings.get("routing"), values::from_str).map_err(locate)?,
            kernel: optional(&settings.get("datapath.kernel"), values::kernel).map_err(locate)?,
            key_files: read_key_files(&settings.get("auth.key_files")).map_err(locate)?,
            document,
        })
    }

    /// The decoded text, unless it has neither hosts nor settings.
    pub fn text(&self) -> Option<&str> {
        let is_empty = self.hosts.is_empty() && !self.document.get("settings").is_given();
        (!is_empty).then_some(&self.document.text)
    }

    /// Gives a server's configuration the settings. Its NICs stay as they are.
    pub fn apply(&self, config: &mut Config) -> Result<(), Error> {
        let settings = self.document.get("settings");
        if !settings.is_given() {
            return Ok(());
        }
        let is_plans = |name| PLANS_KEYS.iter().any(|&(key, _)| key == name);
        let mut keys = KEYS.iter().filter(|key| !is_plans(key.name));
        let applied = keys.try_for_each(|key| {
            let entry = settings.get(key.name);
            if entry.is_given() {
                (key.read)(&entry, config)?;
            }
            (key.check)(config).map_err(|cause| entry.mistake(cause))
        });
        applied.map_err(|mistake| self.document.locate(mistake))
    }

    /// An error at a place in the file, such as `hosts[2]` or `settings.routing`.
    pub fn error(&self, place: &str, cause: impl Display) -> Error {
        let mistake = self.document.get(place).mistake(cause);
        self.document.locate(mistake)
    }
}

impl Document {
    fn get(&self, key: &str) -> Entry<'_> {
        Entry::root(&self.tree).get(key)
    }

    fn locate(&self, Mistake { path, cause }: Mistake) -> Error {
        let line = yaml::line_of(&self.text, &FILE, &path);
        ParseError { line, cause }.in_file(&self.path)
    }
}

/// Whether the text can stand between the dots of a name in DNS.
pub fn is_dns_label(text: &str) -> bool {
    (1..=MAX_LABEL).contains(&text.len())
        && text.trim_matches('-') == text
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}

fn optional<T>(entry: &Entry, parse: fn(&str) -> Parsed<T>) -> Result<Option<T>, Mistake> {
    entry.is_given().then(|| entry.parse(parse)).transpose()
}

fn read_hosts(list: &Entry) -> Result<Vec<Host>, Mistake> {
    if !list.is_given() {
        return Ok(Vec::new());
    }
    let mut seen = BTreeSet::new();
    let host = |item: Entry| {
        let name = match item.is_mapping() {
            true => item.get("name").required("{ name: alder, left: eno1 }")?,
            false => item.clone(),
        };
        let name = name.parse(host_name)?;
        if !seen.insert(name.to_ascii_lowercase()) {
            return Err(item.mistake(format!("{name} is listed twice")));
        }
        let nics = read_nics(&item)?;
        Ok(Host { name, nics })
    };
    list.items(MAX_HOSTS)?.into_iter().map(host).collect()
}

/// A host's name also names its file, and stands unquoted in YAML and CSV.
fn host_name(text: &str) -> Parsed<String> {
    let mut reserved = RESERVED_NAMES.split(' ');
    if !is_dns_label(text) || !text.starts_with(|c: char| c.is_ascii_alphabetic()) {
        Err(format!(
            "{text:?} is no host name: start with a letter, use at most {MAX_LABEL} letters, digits \
             and inner hyphens, and leave the domain to --management-domain"
        ))
    } else if reserved.any(|word| word.eq_ignore_ascii_case(text)) {
        Err(format!(
            "{text:?} means something else to Ansible: choose another name"
        ))
    } else {
        Ok(text.into())
    }
}

fn read_nics(parent: &Entry) -> Result<PerPort<Option<NicSelector>>, Mistake> {
    let nic = |port: Port| optional(&parent.get(port.as_str()), values::from_str);
    Ok([nic(Port::Left)?, nic(Port::Right)?])
}

fn read_key_files(list: &Entry) -> Result<Option<Vec<PathBuf>>, Mistake> {
    let path = |text: &str| match key_files::name_in_keys(Path::new(text)) {
        Some(_) => Ok(text.into()),
        None => Err(format!(
            "{text:?} is not one of the plan's keys: write keys/NAME, with letters, digits, dots, \
             hyphens and underscores"
        )),
    };
    let read = || {
        let items = list.items(key_files::MAX_KEYS)?;
        items.iter().map(|item| item.parse(path)).collect()
    };
    list.is_given().then(read).transpose()
}
