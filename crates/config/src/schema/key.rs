//! What the declaration of a key consists of.

use super::kind::Kind;
use crate::config::Config;
use crate::values::Parsed;
use crate::yaml::{Entry, Mistake, Shape};

/// Declares a key by its name, its field of [`Config`] with the default, and its [`Kind`]:
///
/// ```text
/// key!("datapath.queue", datapath.queue = 1024, number(64..=16384))
///     .doc("The length of a queue: {bounds} frames.")
/// ```
///
/// The key needs a restart and may differ between servers, unless the methods of [`Key`] that
/// follow say otherwise.
macro_rules! key {
    ($name:literal, $($field:ident).+ = $default:expr, $kind:expr) => {
        $crate::schema::key::Key::new($name, $crate::schema::key::Field {
            get: |config| &config.$($field).+,
            get_mut: |config| &mut config.$($field).+,
            default: |_| $default,
            kind: $kind,
        })
    };
}
pub(super) use key;

/// One entry at the top level of the file.
pub struct Section {
    pub name: &'static str,
    pub shape: Shape,
    pub keys: Vec<Key>,
}

impl Section {
    /// A mapping of keys. An error shows `example` if the file has something else in its place.
    pub fn new(name: &'static str, example: &'static str, keys: Vec<Key>) -> Self {
        let member = |key: &Key| {
            let short_name = key.name.strip_prefix(&format!("{name}."));
            (
                short_name.expect("a key of this section"),
                key.shape.clone(),
            )
        };
        let shape = Shape::Mapping {
            example,
            keys: keys.iter().map(member).collect(),
        };
        Self { name, shape, keys }
    }

    /// A key that stands at the top level by itself.
    pub fn single(key: Key) -> Self {
        Self {
            name: key.name,
            shape: key.shape.clone(),
            keys: vec![key],
        }
    }
}

/// When a reload applies a change of a key.
pub struct Liveness {
    pub applies: fn(running: &Config, file: &Config) -> bool,
    /// What the manual says under "live".
    pub in_words: &'static str,
}

const RESTART: Liveness = Liveness {
    applies: |_, _| false,
    in_words: "",
};

pub const LIVE: Liveness = Liveness {
    applies: |_, _| true,
    in_words: "yes",
};

pub struct Key {
    /// The full name, such as `hello.interval`.
    pub name: &'static str,
    pub liveness: Liveness,
    /// What the key means, in Markdown.
    pub doc: String,
    pub default_in_words: Option<&'static str>,
    shape: Shape,
    bounds: String,
    storage: Box<dyn Storage>,
    sharing: Sharing,
    check: fn(&Config) -> Parsed<()>,
}

/// What all servers must agree on.
enum Sharing {
    Nothing,
    Value,
    /// A class of values that work together, by its name.
    Class(fn(&Config) -> String),
}

impl Key {
    pub(super) fn new<T: Clone + 'static>(name: &'static str, field: Field<T>) -> Self {
        Self {
            shape: field.kind.shape.clone(),
            bounds: field.kind.bounds.clone(),
            ..Self::scalar(name, Box::new(field))
        }
    }

    /// Declares a key that goes into an argument of [`Config::new`], and so is read before there is
    /// a configuration to put it in. Both `default` and `write` give YAML.
    pub(super) fn basic(
        name: &'static str,
        default: Option<String>,
        write: fn(&Config) -> String,
    ) -> Self {
        Self::scalar(name, Box::new(Basic { default, write }))
    }

    fn scalar(name: &'static str, storage: Box<dyn Storage>) -> Self {
        Self {
            name,
            liveness: RESTART,
            doc: String::new(),
            default_in_words: None,
            shape: Shape::Scalar,
            bounds: String::new(),
            storage,
            sharing: Sharing::Nothing,
            check: |_| Ok(()),
        }
    }

    /// Describes the key. `{bounds}` stands for the values that its kind allows.
    pub(super) fn doc(self, text: &str) -> Self {
        let doc = text.replace("{bounds}", &self.bounds);
        Self { doc, ..self }
    }

    /// Describes a default that depends on other keys.
    pub(super) fn default_in_words(mut self, words: &'static str) -> Self {
        self.default_in_words = Some(words);
        self
    }

    pub(super) fn reload(self, liveness: Liveness) -> Self {
        Self { liveness, ..self }
    }

    /// Requires the same value on every server.
    pub(super) fn shared(mut self) -> Self {
        self.sharing = Sharing::Value;
        self
    }

    /// Requires a value of the same `class` on every server.
    pub(super) fn shared_by(mut self, class: fn(&Config) -> String) -> Self {
        self.sharing = Sharing::Class(class);
        self
    }

    /// Adds a check against the keys before this one. The default has to pass it too.
    pub(super) fn check(self, check: fn(&Config) -> Parsed<()>) -> Self {
        Self { check, ..self }
    }
}

impl Key {
    /// The key's value in `config`, as YAML.
    pub fn value(&self, config: &Config) -> String {
        self.storage.value(config)
    }

    /// The value, as YAML, that `config` would have if the key were left out. A required key has
    /// none.
    pub fn default(&self, config: &Config) -> Option<String> {
        self.storage.default(config)
    }

    pub fn is_shared(&self) -> bool {
        !matches!(self.sharing, Sharing::Nothing)
    }

    /// What all servers must agree on, if anything.
    pub fn shared_value(&self, config: &Config) -> Option<String> {
        match self.sharing {
            Sharing::Nothing => None,
            Sharing::Value => Some(self.value(config)),
            Sharing::Class(class) => Some(class(config)),
        }
    }

    pub fn copy(&self, from: &Config, to: &mut Config) {
        self.storage.copy(from, to);
    }

    pub(super) fn set_default(&self, config: &mut Config) {
        self.storage.set_default(config);
    }

    /// Takes the key's value from `file`, if that has one, and checks the result.
    pub(super) fn read(&self, file: &Entry, config: &mut Config) -> Result<(), Mistake> {
        let entry = file.get(self.name);
        if entry.is_given() {
            self.storage.read(&entry, config)?;
        }
        (self.check)(config).map_err(|cause| entry.mistake(cause))
    }
}

/// Where a configuration keeps a key's value. This hides the value's type, so that all keys fit in
/// one list.
trait Storage: Send + Sync {
    fn value(&self, config: &Config) -> String;
    fn default(&self, config: &Config) -> Option<String>;
    fn set_default(&self, _config: &mut Config) {}
    fn copy(&self, _from: &Config, _to: &mut Config) {}
    fn read(&self, _entry: &Entry, _config: &mut Config) -> Result<(), Mistake> {
        Ok(())
    }
}

/// A field of [`Config`] that a key sets.
pub struct Field<T> {
    pub get: fn(&Config) -> &T,
    pub get_mut: fn(&mut Config) -> &mut T,
    pub default: fn(&Config) -> T,
    pub kind: Kind<T>,
}

impl<T: Clone> Storage for Field<T> {
    fn value(&self, config: &Config) -> String {
        (self.kind.write)((self.get)(config), config)
    }

    fn default(&self, config: &Config) -> Option<String> {
        Some((self.kind.write)(&(self.default)(config), config))
    }

    fn set_default(&self, config: &mut Config) {
        *(self.get_mut)(config) = (self.default)(config);
    }

    fn copy(&self, from: &Config, to: &mut Config) {
        *(self.get_mut)(to) = (self.get)(from).clone();
    }

    fn read(&self, entry: &Entry, config: &mut Config) -> Result<(), Mistake> {
        *(self.get_mut)(config) = (self.kind.read)(entry, config)?;
        Ok(())
    }
}

/// Part of what a configuration is made from, which cannot be changed afterwards.
struct Basic {
    default: Option<String>,
    write: fn(&Config) -> String,
}

impl Storage for Basic {
    fn value(&self, config: &Config) -> String {
        (self.write)(config)
    }

    fn default(&self, _: &Config) -> Option<String> {
        self.default.clone()
    }
}
