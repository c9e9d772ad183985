//! The sections that place a server in its fabric: `fabric`, `identity`, `interfaces` and `host`.

use dpillar_routing::outages::{MAX_REACHABILITY_SERVERS, Outages};
use dpillar_topology::{Addressing, Fabric, MAX_ABSENT, Membership, NameError, Server, SizeError};

use super::ConfigReader;
use super::sections::{FabricSection, HostSection, IdentitySection, InterfacesSection};
use crate::{Config, NicSelector, ParseError, locate, values};

const SERVERS: &str = "fabric.servers";
const ABSENT: &str = "fabric.absent";

impl ConfigReader<'_> {
    /// Reads `fabric.n` and `fabric.k`.
    pub(super) fn shape(&self, keys: &FabricSection) -> Result<Fabric, ParseError> {
        let n = self.require("fabric.n", &keys.n, values::integer)?;
        let k = self.require("fabric.k", &keys.k, values::integer)?;
        Fabric::new(n, k).map_err(|error| match error {
            SizeError::Ports(_) => self.error("fabric.n", error),
            _ => self.error("fabric.k", error),
        })
    }

    pub(super) fn identity(
        &self,
        keys: IdentitySection,
        fabric: Fabric,
    ) -> Result<Server, ParseError> {
        let column = self.require("identity.column", &keys.column, values::integer)?;
        let row = self.require("identity.row", &keys.row, values::from_str::<String>)?;
        fabric.server_at(column, &row).map_err(|error| match error {
            NameError::Column { .. } => self.error("identity.column", error),
            _ => self.error("identity.row", error),
        })
    }

    /// Returns the left NIC and the right one.
    pub(super) fn interfaces(
        &self,
        keys: InterfacesSection,
    ) -> Result<[NicSelector; 2], ParseError> {
        let left = self.require("interfaces.left", &keys.left, values::selector)?;
        let right = self.require("interfaces.right", &keys.right, values::selector)?;
        if left == right {
            let cause = format!("{right} is the left NIC too: a server needs two");
            return Err(self.error("interfaces.right", cause));
        }
        Ok([left, right])
    }

    /// Reads `host.ipv4` and `host.ipv6`, which must each have room for the whole fabric.
    pub(super) fn addressing(
        &self,
        keys: &HostSection,
        fabric: Fabric,
    ) -> Result<Addressing, ParseError> {
        let mut ipv4 = Some(Addressing::DEFAULT_IPV4);
        let parse = |text: &str| values::or_off(text, |text| values::prefix(text, "10.77.0.0/16"));
        self.set("host.ipv4", &keys.ipv4, parse, &mut ipv4)?;
        let mut ipv6 = Some(Addressing::DEFAULT_IPV6);
        let parse = |text: &str| values::or_off(text, |text| values::prefix(text, "fd77::/64"));
        self.set("host.ipv6", &keys.ipv6, parse, &mut ipv6)?;

        // IPv4 is checked alone first, so that an error names the right key.
        if let Err(cause) = Addressing::new(fabric, ipv4, None) {
            let mut error = self.error("host.ipv4", cause);
            // In a file without `host`, it is the fabric that is too large for the default prefix.
            error.line = error
                .line
                .or_else(|| locate::line_of(self.source, "fabric"));
            return Err(error);
        }
        Addressing::new(fabric, ipv4, ipv6).map_err(|error| self.error("host.ipv6", error))
    }

    /// Reads `fabric.servers` and `fabric.absent`, which must leave this server in the fabric.
    pub(super) fn members(
        &self,
        keys: &FabricSection,
        config: &mut Config,
    ) -> Result<(), ParseError> {
        let fabric = config.fabric();
        let mut filled = Membership::whole(fabric);
        let first_servers = |text: &str| {
            Membership::first(fabric, values::integer(text)?).map_err(|error| error.to_string())
        };
        self.set(SERVERS, &keys.servers, first_servers, &mut filled)?;
        if let Err(error) = filled.check(config.identity) {
            return Err(self.error(SERVERS, format!("this server's identity {error}")));
        }

        let retired = self.list(ABSENT, &keys.absent, MAX_ABSENT, |text| {
            let server = config.addressing.parse_server(text);
            let server = server.map_err(|error| error.to_string())?;
            if server == config.identity {
                return Err(format!(
                    "{} is this server: stop its daemon to retire it, or take it off the list",
                    fabric.name(server)
                ));
            }
            Ok(server)
        })?;
        config.members = filled
            .without(&retired)
            .map_err(|error| self.error(ABSENT, error))?;
        if !retired.is_empty() && config.members.filled() <= MAX_REACHABILITY_SERVERS {
            self.check_connected(&config.members, config.identity)?;
        }
        Ok(())
    }

    /// Refuses a list of retired servers that cuts `identity` off from another member.
    fn check_connected(&self, members: &Membership, identity: Server) -> Result<(), ParseError> {
        let healthy = Outages::healthy(members.clone());
        let Some(unreachable) = healthy.cut_off(&healthy.reachable(identity)).next() else {
            return Ok(());
        };
        let fabric = members.fabric();
        let cause = format!(
            "without these servers no path joins {} and {}: keep one of them, or retire \
             what lies behind it too",
            fabric.name(identity),
            fabric.name(unreachable)
        );
        Err(self.error(ABSENT, cause))
    }

    pub(super) fn ethertype(
        &self,
        keys: &FabricSection,
        config: &mut Config,
    ) -> Result<(), ParseError> {
        self.set(
            "fabric.ethertype",
            &keys.ethertype,
            values::ethertype,
            &mut config.ethertype,
        )
    }

    /// Reads `host.name`.
    pub(super) fn host_device(
        &self,
        keys: &HostSection,
        config: &mut Config,
    ) -> Result<(), ParseError> {
        self.set(
            "host.name",
            &keys.name,
            values::device_name,
            &mut config.host_device,
        )?;
        let as_nic = NicSelector::Name(config.host_device.clone());
        if config.interfaces.contains(&as_nic) {
            let cause = "the daemon makes this device, so it cannot be one of the NICs";
            return Err(self.error("host.name", cause));
        }
        Ok(())
    }
}
