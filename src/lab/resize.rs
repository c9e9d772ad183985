//! Grows or shrinks a running lab, by the steps that an operator takes on a rack.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde::de::IgnoredAny;

use super::supervisor::Order;
use super::{Lab, wait_for};
use crate::config::{Config, Kernel};
use crate::daemon::api::Request;
use crate::topology::{Membership, Server};

impl Lab {
    /// Takes the lab to the first `filled.filled()` servers, less those that it has retired.
    /// `progress` is told of each reload.
    pub fn resize(&mut self, filled: Membership, progress: impl Fn()) -> Result<()> {
        let mut retired = self.members.absent().to_vec();
        retired.retain(|&it| filled.contains(it));
        let members = filled.without(&retired)?;
        let (staying, leaving): (Vec<_>, Vec<_>) =
            self.members.servers().partition(|&it| members.contains(it));
        let joining = members.servers().filter(|&it| !self.members.contains(it));
        let joining: Vec<_> = joining.collect();
        // A file that cannot be carried over is found before anything has changed.
        let resized = |&server: &Server| self.resized_config(server, server, &members);
        let configs: Vec<_> = staying.iter().map(resized).collect::<Result<_>>()?;
        if !joining.is_empty() {
            self.rewire(&members)?;
            if configs[0].datapath.kernel == Kernel::Xdp {
                self.accept_xdp()?;
            }
            for &server in &joining {
                let config = self.resized_config(server, staying[0], &members)?;
                fs::write(self.file(server, "yaml"), config.to_yaml())?;
            }
            self.start(joining.iter().copied())?;
        }
        for &server in &leaving {
            if self.answers(server)? {
                self.ask::<IgnoredAny>(server, &Request::Drain)?;
            }
        }
        for (&server, config) in staying.iter().zip(configs) {
            fs::write(self.file(server, "yaml"), config.to_yaml())?;
            if self.answers(server)? {
                self.reload(server, &config)?;
            } else {
                // One that is dead or paused reads its file when it is repaired.
                self.signal(server, Signal::SIGHUP)?;
            }
            progress();
        }
        if !leaving.is_empty() {
            self.wait_for_size(&members)?;
            self.rewire(&members)?;
        }
        self.write_targets()?;
        joining
            .into_iter()
            .try_for_each(|server| self.wait_running(server).map(drop))
    }

    /// The configuration for `server`, made from that of `model`.
    fn resized_config(
        &self,
        server: Server,
        model: Server,
        members: &Membership,
    ) -> Result<Config> {
        let old = Config::load(&self.file(model, "yaml"))?;
        let mut retired = old.members.absent().to_vec();
        retired.retain(|&it| members.contains(it));
        let mut config = Config {
            members: members.without(&retired)?,
            ..old
        };
        if server != model {
            (config.identity, config.socket) = (server, self.file(server, "sock"));
            // Whatever is behind them is on the model alone.
            config.announce.prefixes.clear();
        }
        let name = self.fabric.name(server);
        Config::parse(config.to_yaml().as_bytes())
            .map_err(|flaw| anyhow::anyhow!("{name} would refuse its new file: {}", flaw.cause))
    }

    fn rewire(&mut self, members: &Membership) -> Result<()> {
        let inventory = self.order(&Order::Resize(members.filled()));
        let inventory = inventory.context("cannot rewire the lab")?;
        self.take_stock(inventory)?;
        self.write_hosts()
    }

    fn wait_for_size(&self, members: &Membership) -> Result<()> {
        for server in members.servers() {
            if self.answers(server)? {
                wait_for("the servers to agree on their number", || {
                    let status = self.status(server)?;
                    ensure!(!status.reload_failed, "{} has a bad file", status.server);
                    Ok((status.servers <= members.count()).then_some(()))
                })?;
            }
        }
        Ok(())
    }

    pub(super) fn answers(&self, server: Server) -> Result<bool> {
        Ok(self.daemon(server)?.answers())
    }
}
