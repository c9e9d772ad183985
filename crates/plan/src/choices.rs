//! Settles each choice of a plan: from an option, the operator's file, the earlier plan or a default.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use dpillar_config::rack::RackFile;
use dpillar_config::{KernelMode, NicSelector, values};
use dpillar_routing::Routing;
use dpillar_topology::{AddressError, Addressing, Membership, Port};
use ipnet::{Ipv4Net, Ipv6Net};

use crate::earlier::EarlierPlan;
use crate::error::Error;
use crate::paths::KEY_FILE;
use crate::plan::{DEFAULT_HOST_PREFIX, Plan, default_nic, fitting_ipv4};
use crate::shape::{self, Prefixes, ShapeChoice, SizeRequest};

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

impl PlanRequest {
    /// Fills in the choices that were left out, and returns the plan that they make.
    pub(crate) fn settle(
        &mut self,
        rack: RackFile,
        earlier: Option<&EarlierPlan>,
    ) -> Result<(Plan, ShapeChoice), Error> {
        let earlier_plan = earlier.map(|earlier| &earlier.plan);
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
        if let Some(earlier) = earlier {
            self.inherit_for_shape(earlier, &shape.members);
        }

        let plan = self.plan(&shape.members, rack, earlier_plan)?;
        if let Some(earlier) = earlier {
            earlier.check_hosts_stay(&plan)?;
        }
        Ok((plan, shape))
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
}

impl<T: FromStr> FromStr for PrefixOrOff<T> {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefix = values::or_off(text, |text| values::prefix(text, "")).map(Self);
        prefix.map_err(|_| "write a prefix of this IP version with its length, or off")
    }
}
