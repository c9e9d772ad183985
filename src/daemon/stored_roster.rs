//! Keeps the roster's enrolments in `state.dir`, so that joins and retirements outlast a restart of
//! the whole rack. Any one server's copy is enough, since the others learn from it.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use dpillar_config::{self as config, Config};
use dpillar_protocol::{Node, Settings};
use dpillar_topology::{Fabric, MAX_JOINED};
use dpillar_wire::control::{Enrolment, Standing};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::warn;

use super::state::Daemon;

const FILE_NAME: &str = "members.json";
const VERSION: u32 = 1;
/// The variable in which systemd names a service's state directory. The lab sets it too.
const DIRECTORY_VARIABLE: &str = "STATE_DIRECTORY";
/// The time until a failed write is tried again.
const RETRY_GAP: Duration = Duration::from_secs(1);

/// The contents of the file.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredRoster {
    version: u32,
    /// With `keys`, this tells the file of this fabric from that of one that the host was in before.
    k: u32,
    keys: Vec<String>,
    servers: Vec<StoredServer>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct StoredServer {
    server: String,
    sequence: u64,
    #[serde(flatten)]
    standing: StoredStanding,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(tag = "standing", rename_all = "snake_case")]
enum StoredStanding {
    Joining { token: u64 },
    Joined,
    Retired,
    AsInFiles,
}

impl StoredRoster {
    /// What there is to store of a node's roster. That a server has itself joined follows from its
    /// configuration, and is no reason for a file.
    pub fn of(node: &Node) -> Option<Self> {
        let settings = node.settings();
        let implied = Enrolment {
            server: settings.identity,
            sequence: 1,
            standing: Standing::Joined,
        };
        node.roster().enrolments().find(|&it| it != implied)?;
        let stored = |it: Enrolment| StoredServer {
            server: settings.fabric().name(it.server),
            sequence: it.sequence,
            standing: match it.standing {
                Standing::Joining(token) => StoredStanding::Joining { token },
                Standing::Joined => StoredStanding::Joined,
                Standing::Retired => StoredStanding::Retired,
                Standing::AsInFiles => StoredStanding::AsInFiles,
            },
        };
        Some(Self {
            version: VERSION,
            k: settings.fabric().k(),
            keys: settings.keyring.ids(),
            servers: node.roster().enrolments().map(stored).collect(),
        })
    }

    fn is_of(&self, settings: &Settings) -> bool {
        let own = settings.keyring.ids();
        let shares_a_key = self.keys.iter().any(|key| own.contains(key));
        self.k == settings.fabric().k() && (shares_a_key || self.keys.is_empty() || own.is_empty())
    }

    fn enrolments(&self, fabric: Fabric) -> Result<Vec<Enrolment>> {
        let read = |it: &StoredServer| {
            let server = fabric.parse_server(&it.server)?;
            let standing = match it.standing {
                StoredStanding::Joining { token } => Standing::Joining(token),
                StoredStanding::Joined => Standing::Joined,
                StoredStanding::Retired => Standing::Retired,
                StoredStanding::AsInFiles => Standing::AsInFiles,
            };
            let fits = standing >= Standing::Retired || fabric.rank(server) < MAX_JOINED;
            ensure!(
                fits,
                "{} is too late in the fill order to have joined",
                it.server
            );
            Ok(Enrolment {
                server,
                sequence: it.sequence,
                standing,
            })
        };
        self.servers.iter().map(read).collect()
    }

    /// Replaces the file at once and for good, so that a power cut leaves the old one or the new.
    fn write(&self, path: &Path) -> io::Result<()> {
        let directory = path.parent().unwrap_or(path);
        fs::create_dir_all(directory)?;
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        writeln!(file, "{}", serde_json::to_string_pretty(self)?)?;
        file.as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(directory)?.sync_all()
    }
}

pub fn path(config: &Config) -> PathBuf {
    let is_default = config.state_directory == Path::new(config::DEFAULT_STATE_DIRECTORY);
    let given = std::env::var_os(DIRECTORY_VARIABLE).filter(|_| is_default);
    given
        .map_or(config.state_directory.clone(), PathBuf::from)
        .join(FILE_NAME)
}

/// The stored enrolments. A file that cannot be used is copied aside, and does not keep the server
/// off the fabric, whose other servers have the same roster.
pub fn load(path: &Path, settings: &Settings) -> Vec<Enrolment> {
    let bytes = match config::file::check_ordinary(path).and_then(|()| config::read_file(path)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Vec::new();
        }
        read => read,
    };
    let parse = || {
        let text = config::decode(&bytes?).map_err(|error| anyhow::anyhow!(error.cause))?;
        let stored: StoredRoster = serde_json::from_str(&text)?;
        ensure!(
            stored.version == VERSION,
            "it has the unknown version {}",
            stored.version
        );
        ensure!(
            stored.is_of(settings),
            "it is of a fabric with another key or another k"
        );
        stored.enrolments(settings.fabric())
    };
    parse().unwrap_or_else(|error| {
        let copy = path.with_added_extension("unused");
        let kept = match config::file::check_ordinary(path).and_then(|()| fs::copy(path, &copy)) {
            Ok(_) => format!(", and has been copied to {}", copy.display()),
            Err(_) => String::new(),
        };
        warn!("{} is not used{kept}: {error}", path.display());
        Vec::new()
    })
}

/// Writes each roster that the control thread publishes, until that thread stops.
pub async fn keep(
    daemon: Rc<Daemon>,
    mut rosters: watch::Receiver<Option<StoredRoster>>,
) -> Result<()> {
    let path = path(&daemon.config());
    loop {
        let roster = rosters.borrow_and_update().clone();
        let file = path.clone();
        let written = spawn_blocking(move || roster.map_or(Ok(()), |it| it.write(&file))).await?;
        let written = written.with_context(|| {
            format!(
                "this server would forget who has joined or been retired: make state.dir writable, \
                 since it cannot write {}",
                path.display()
            )
        });
        daemon.state().state_error = written.as_ref().err().map(|error| format!("{error:#}"));
        match written {
            Ok(()) => rosters.changed().await?,
            Err(_) => sleep(RETRY_GAP).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_whole_and_written_the_same() {
        let text = r#"{ "version": 1, "k": 2, "keys": ["3f9a01c2"], "servers": [
            { "server": "0:00", "sequence": 1, "standing": "joined" },
            { "server": "1:00", "sequence": 2, "standing": "joining", "token": 18446744073709551615 },
            { "server": "1:01", "sequence": 3, "standing": "retired" },
            { "server": "0:01", "sequence": 4, "standing": "as_in_files" }] }"#;
        let stored: StoredRoster = serde_json::from_str(text).unwrap();
        let fabric = Fabric::open(2, None).unwrap();
        let read = stored.enrolments(fabric).unwrap().into_iter();
        assert_eq!(
            Vec::from_iter(read.map(|it| (fabric.rank(it.server), it.sequence, it.standing))),
            [
                (0, 1, Standing::Joined),
                (1, 2, Standing::Joining(u64::MAX)),
                (2, 3, Standing::Retired),
                (3, 4, Standing::AsInFiles),
            ]
        );
        let value: serde_json::Value = serde_json::from_str(text).unwrap();
        assert_eq!(serde_json::to_value(&stored).unwrap(), value);
    }
}
