//! Changes a running lab by the steps that an operator takes on a rack: reloads a daemon's
//! configuration, and grows or shrinks the fabric.

use anyhow::{Context, Result, anyhow, ensure};
use dpillar_api::Request;
use dpillar_config::{self as config, Config, KernelMode, file, key_files};
use dpillar_metrics::Status;
use dpillar_topology::{Membership, Server};
use nix::sys::signal::Signal;
use serde::de::IgnoredAny;

use super::supervisor::SupervisorRequest;
use super::{Lab, wait_for};

impl Lab {
    /// Loads a server's configuration and the keys that it names, with the checks that its daemon
    /// would make.
    pub fn checked_config(&self, server: Server) -> Result<Config> {
        let path = self.file(server, "yaml");
        let config = Config::load(&path)?;
        key_files::load(&config, &path)?;
        Ok(config)
    }

    /// Sends SIGHUP, and waits until the daemon reports that it has loaded `config`. The server's
    /// file must already hold that configuration.
    pub fn reload(&self, server: Server, config: &Config) -> Result<Status> {
        // SIGHUP would kill a daemon that has only just started, and does not handle it yet.
        self.wait_running(server)?;
        self.signal(server, Signal::SIGHUP)?;
        let what = format!("{} to reload", self.fabric.name(server));
        let digest = config.digest();
        let mut problems = String::new();
        let waited = wait_for(&what, || {
            let status = self.status(server)?;
            problems = status
                .problems
                .iter()
                .map(|problem| format!("; {problem}"))
                .collect();
            let has_reloaded = status.config_digest == digest && !status.reload_failed;
            Ok(has_reloaded.then_some(status))
        });
        waited.map_err(|error| anyhow!("{error}{problems}"))
    }

    /// Changes the lab's membership to `filled`, less the servers that it has retired already.
    /// `progress` is called after each reload of a server that stays.
    pub fn resize(&mut self, filled: Membership, progress: impl Fn()) -> Result<()> {
        let members = keep_retired(&self.members, &filled)?;
        let (staying, leaving): (Vec<_>, Vec<_>) = self
            .members
            .servers()
            .partition(|&server| members.contains(server));
        let joining: Vec<_> = members
            .servers()
            .filter(|&server| !self.members.contains(server))
            .collect();
        // The new configurations are made first, so that a bad one is found before any change.
        let resized = |&server: &Server| self.resized_config(server, server, &members);
        let configs: Vec<_> = staying.iter().map(resized).collect::<Result<_>>()?;

        if !joining.is_empty() {
            self.rewire(&members)?;
            if configs[0].datapath.kernel == KernelMode::Xdp {
                self.accept_xdp()?;
            }
            for &server in &joining {
                let config = self.resized_config(server, staying[0], &members)?;
                file::write(&self.file(server, "yaml"), config.to_yaml())?;
            }
            self.start(joining.iter().copied())?;
        }
        for &server in &leaving {
            if self.is_responsive(server)? {
                self.ask::<IgnoredAny>(server, &Request::Drain)?;
            }
        }
        for (&server, config) in staying.iter().zip(&configs) {
            self.apply_config(server, config)?;
            progress();
        }
        if !leaving.is_empty() {
            self.wait_until_shrunk(&members)?;
            self.rewire(&members)?;
        }
        joining
            .into_iter()
            .try_for_each(|server| self.wait_running(server).map(drop))
    }

    /// Updates a server's configuration file, and has its daemon reload it.
    fn apply_config(&self, server: Server, config: &Config) -> Result<()> {
        let path = self.file(server, "yaml");
        let text = config::decode(&config::read_file(&path)?).unwrap_or_default();
        file::write(&path, config.written_over(&text))?;
        if self.is_responsive(server)? {
            self.reload(server, config).map(drop)
        } else {
            // A paused daemon acts on the signal when it resumes, and a dead one reads its file
            // when it is restarted.
            self.signal(server, Signal::SIGHUP)
        }
    }

    /// The configuration for `server` with the new membership, copied from the file of `model`.
    fn resized_config(
        &self,
        server: Server,
        model: Server,
        members: &Membership,
    ) -> Result<Config> {
        let old = Config::load(&self.file(model, "yaml"))?;
        let mut config = Config {
            members: keep_retired(&old.members, members)?,
            ..old
        };
        if server != model {
            config.identity = server;
            config.socket = self.file(server, "sock");
            // The networks that the model announces are not behind the new server.
            config.announce.prefixes.clear();
        }
        let name = self.fabric.name(server);
        Config::parse(config.to_yaml().as_bytes())
            .map_err(|error| anyhow!("{name} would refuse its new file: {}", error.cause))
    }

    /// Has the supervisor add and remove servers and cables to match `members`.
    fn rewire(&mut self, members: &Membership) -> Result<()> {
        let inventory = self.send_request(&SupervisorRequest::Resize(members.filled()));
        let inventory = inventory.context("cannot rewire the lab")?;
        self.apply_inventory(inventory)?;
        self.write_hosts()
    }

    /// Waits until every responsive daemon has adopted the smaller membership.
    fn wait_until_shrunk(&self, members: &Membership) -> Result<()> {
        for server in members.servers() {
            if self.is_responsive(server)? {
                wait_for("the servers to agree on their number", || {
                    let status = self.status(server)?;
                    ensure!(!status.reload_failed, "{} has a bad file", status.server);
                    Ok((status.servers <= members.count()).then_some(()))
                })?;
            }
        }
        Ok(())
    }
}

/// `new` without the servers that are retired in `old`.
fn keep_retired(old: &Membership, new: &Membership) -> Result<Membership> {
    let mut retired = old.absent().to_vec();
    retired.retain(|&server| new.contains(server));
    Ok(new.without(&retired)?)
}
