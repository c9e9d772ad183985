//! What the declaration of a key consists of.

use std::sync::Arc;

use super::kind::Kind;
use crate::config::Config;
use crate::values::Parsed;
use crate::yaml::{Entry, Mistake, Shape};

/// Declares a key by its field of [`Config`] with the default, and its [`Kind`]. The key's name
/// comes first, unless it is the field's path.
///
/// ```text
/// key!(datapath.queue = 1024, number(64..=16384))
///     .doc("The length of a queue: {bounds} frames.")
/// ```
///
/// The key needs a restart and may differ between servers, unless the methods of [`Key`] that
/// follow say otherwise.
macro_rules! key {
    ($section:ident.$field:ident = $default:expr, $kind:expr) => {{
        let name = concat!(stringify!($section), ".", stringify!($field));
        key!(name, $section.$field = $default, $kind)
    }};
    ($name:expr, $($field:ident).+ = $default:expr, $kind:expr) => {
        Key::field($name, |it| &it.$($field).+, |it| &mut it.$($field).+, |_| $default, $kind)
    };
}
pub(super) use key;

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

type Getter<T> = Box<dyn Fn(&Config) -> T + Send + Sync>;
type Copier = Box<dyn Fn(&Config, &mut Config) + Send + Sync>;
type Reader = Box<dyn Fn(&Entry, &mut Config) -> Result<(), Mistake> + Send + Sync>;

/// A key of the file. Its closures hide the type of its value, so that all keys fit in one list.
pub struct Key {
    /// The full name, such as `hello.interval`.
    pub name: &'static str,
    pub shape: Shape,
    /// The key's value in a configuration, as YAML.
    pub value: Getter<String>,
    /// The value that the key would have there if it were left out. A required key has none.
    pub default: Getter<Option<String>>,
    pub set_default: Box<dyn Fn(&mut Config) + Send + Sync>,
    /// Copies the value from one configuration to another.
    pub copy: Copier,
    /// Sets the value from an entry that the file gives.
    pub read: Reader,
    pub check: fn(&Config) -> Parsed<()>,
    pub liveness: Liveness,
    /// Whether all servers must agree on the value, or on its `class` if it has one.
    pub is_shared: bool,
    pub class: Option<fn(&Config) -> String>,
    /// What the key means, in Markdown. `{bounds}` stands for the values that its kind allows.
    pub doc: &'static str,
    pub bounds: String,
    pub default_in_words: Option<&'static str>,
}

impl Key {
    /// Declares a key that goes into an argument of [`Config::new`], and so is read before there is
    /// a configuration to put it in. `value` gives YAML.
    pub fn basic(name: &'static str, value: fn(&Config) -> String) -> Self {
        Self {
            name,
            shape: Shape::Scalar,
            value: Box::new(value),
            default: Box::new(|_| None),
            set_default: Box::new(|_| {}),
            copy: Box::new(|_, _| {}),
            read: Box::new(|_, _| Ok(())),
            check: |_| Ok(()),
            liveness: RESTART,
            is_shared: false,
            class: None,
            doc: "",
            bounds: String::new(),
            default_in_words: None,
        }
    }

    /// Declares a key that sets a field.
    pub fn field<T: Clone + 'static>(
        name: &'static str,
        get: fn(&Config) -> &T,
        get_mut: fn(&mut Config) -> &mut T,
        default: fn(&Config) -> T,
        kind: Kind<T>,
    ) -> Self {
        let write = Arc::clone(&kind.write);
        Self {
            shape: kind.shape,
            bounds: kind.bounds,
            value: Box::new(move |config| write(get(config), config)),
            default: Box::new(move |config| Some((kind.write)(&default(config), config))),
            set_default: Box::new(move |config| *get_mut(config) = default(config)),
            copy: Box::new(move |from, to| *get_mut(to) = get(from).clone()),
            read: Box::new(move |entry, config| {
                *get_mut(config) = (kind.read)(entry, config)?;
                Ok(())
            }),
            ..Self::basic(name, |_| String::new())
        }
    }

    pub fn doc(self, doc: &'static str) -> Self {
        Self { doc, ..self }
    }

    /// Describes a default that depends on other keys.
    pub fn default_in_words(mut self, words: &'static str) -> Self {
        self.default_in_words = Some(words);
        self
    }

    pub fn reload(self, liveness: Liveness) -> Self {
        Self { liveness, ..self }
    }

    /// Requires the same value on every server.
    pub fn shared(mut self) -> Self {
        self.is_shared = true;
        self
    }

    /// Requires a value of the same `class` on every server: one of several that work together.
    pub fn shared_by(mut self, class: fn(&Config) -> String) -> Self {
        self.class = Some(class);
        self.shared()
    }

    /// Adds a check against the keys before this one. The default has to pass it too.
    pub fn check(self, check: fn(&Config) -> Parsed<()>) -> Self {
        Self { check, ..self }
    }
}
