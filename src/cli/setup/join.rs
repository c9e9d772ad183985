//! `join`: gets this host an identity from the fabric that its NICs hear.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use dpillar_config::key_files;
use dpillar_diagnostics::switch_beside;
use dpillar_protocol::joining::{Applicant, Obstacle};
use dpillar_sys::netlink::Netlink;
use dpillar_topology::{Addressing, Fabric, Port};
use dpillar_wire::auth::Keyring;
use dpillar_wire::control::{JoinVerdict, Place, RoutePolicy};
use itertools::Itertools;

use super::{Options, check_free, configuration, listen, nics};
use crate::cli::error::usage;
use crate::cli::{options, output};

/// Make this host a further server of the fabric that it is cabled to
///
/// Listens on both NICs, and works out the fabric, this server's identity, and which NIC is left.
/// A running member must be on one of its switches. On the cables of a dead server, it takes that
/// one's identity. Writes DIR/dpillar.yaml and a copy of the key, and overwrites nothing. Under
/// systemd it then starts the daemon.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar join --key fabric.key
  dpillar join --key <(ssh root@first cat /etc/dpillar/keys/fabric.key) --nics eno1,eno2")]
pub struct Args {
    /// The fabric's key file, from any member
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The two NICs, in either order [default: the two that have no address and no master]
    #[arg(long, value_name = "A,B", value_parser = nics::parse_pair)]
    nics: Option<[String; 2]>,
    /// Take this identity and no other, where the cables fit several
    #[arg(long = "as", value_name = "SERVER")]
    identity: Option<String>,
    /// How long to wait for a member, such as 2m, or in seconds
    #[arg(short = 'W', long, value_name = "TIME", default_value = "30s", value_parser = options::duration)]
    timeout: Duration,
    #[command(flatten)]
    options: Options,
}

/// What an applicant has heard, for putting it into words.
struct Hearing<'a> {
    applicant: &'a Applicant,
    nics: [&'a str; 2],
}

pub fn run(args: Args) -> Result<()> {
    let options = args.options;
    let (key, key_bytes) = key_files::read_to_copy(&args.key)
        .map_err(|cause| usage(format!("the key {}: {cause}", args.key.display())))?;
    let key_path = options.key_path();
    check_free(&options.config_path())?;
    let has_key = key_path.is_file()
        && key_files::read_to_copy(&key_path).is_ok_and(|(there, _)| there == key);
    if !has_key {
        check_free(&key_path)?;
    }
    let netlink = Netlink::open()?;
    let devices = nics::choose(&netlink, args.nics)?;
    // A place is reserved once it is given, so all that can fail here does so before that.
    options.prepare()?;
    let keyring = Keyring {
        keys: vec![key],
        accept_unsigned: false,
    };
    let applicant = listen::apply(&netlink, &devices, keyring, args.identity, args.timeout)?;
    let hearing = Hearing {
        applicant: &applicant,
        nics: devices.each_ref().map(|nic| nic.name()),
    };
    let (Some(verdict), Some(hello)) = (applicant.verdict(), applicant.hello()) else {
        return Err(hearing.failure());
    };
    let place = hearing.accept(verdict, hello.fabric)?;
    let addressing = Addressing::new(hello.fabric, hello.ipv4, hello.ipv6)?;
    let names = Port::BOTH.map(|port| hearing.nics[usize::from(port != place.first_nic)]);
    let mut config = configuration(addressing, place.server, names);
    config.routing = hello.routing.unwrap_or_default();
    if hello
        .folding
        .is_some_and(|it| it != RoutePolicy::of([].into_iter(), &[]))
    {
        output::warning(
            "a member has `routes` or `announce.accept`: copy them to this server's file, and reload",
        );
    }
    if !has_key {
        let written = key_files::create(&key_path, &key_bytes);
        written.with_context(|| format!("cannot write {}", key_path.display()))?;
    }
    options.finish(&config, &hearing.remarks(verdict, &place, hello.fabric))
}

impl Hearing<'_> {
    /// Why no answer has come.
    fn failure(&self) -> anyhow::Error {
        let [first, second] = self.nics;
        let name =
            |server| output::or_dash(self.applicant.hello().map(|it| it.fabric.name(server)));
        anyhow!(match self.applicant.obstacle() {
            Some(Obstacle::Name(error)) => return usage(format!("--as: {error}")),
            None => "members are heard, but none has answered: see `dpillar faults` on one of them"
                .into(),
            Some(Obstacle::Silence) => format!(
                "no member is heard on {first} or {second}: one cable must lead to a server whose \
                 daemon runs, and `dpillar status` there tells where"
            ),
            Some(Obstacle::Loop) => format!(
                "{first} and {second} hear each other, and no member: move one of them to another switch"
            ),
            Some(Obstacle::WrongKey { nic, mac }) => format!(
                "{} hears the server at {mac}, which does not sign with this key: copy the first \
                 of its auth.key_files, or move the cable if that is another fabric",
                self.nics[nic]
            ),
            Some(Obstacle::Crossed {
                nic,
                servers: [one, other],
            }) => format!(
                "{} hears {} and {}, which belong on different switches: see `dpillar faults` on one of them",
                self.nics[nic],
                name(one),
                name(other)
            ),
            Some(Obstacle::TwoFabrics([one, other])) => format!(
                "the servers at {one} and {other} are configured for different fabrics: cable both NICs to one"
            ),
            Some(Obstacle::OldMember(server)) => format!(
                "{} runs an older release: upgrade every server first",
                name(server)
            ),
        })
    }

    /// The place that a verdict gives, or else what to change.
    fn accept(&self, verdict: JoinVerdict, fabric: Fabric) -> Result<Place> {
        let place = match verdict {
            JoinVerdict::New(place)
            | JoinVerdict::Replacing(place)
            | JoinVerdict::Presumed(place) => return Ok(place),
            JoinVerdict::Full => {
                bail!("{fabric} has no free place: retire a server, or plan a larger fabric")
            }
            JoinVerdict::Recable(place) => place,
        };
        let heard = self.applicant.heard();
        let advise = |(nic, port): (usize, Port)| {
            let (switch, _) = fabric.cable(place.server, port);
            let is_on_a_new_one = place.beside[port].is_none() && !self.applicant.has_company(nic);
            let is_right = heard[nic].map_or(is_on_a_new_one, |it| it == switch);
            let to = switch_beside(fabric, switch, place.beside[port]);
            (!is_right).then(|| format!("move the cable of {} to {to}", self.nics[nic]))
        };
        let moves = place
            .ports()
            .into_iter()
            .enumerate()
            .filter_map(advise)
            .join(", and ");
        let name = fabric.name(place.server);
        if moves.is_empty() {
            bail!(
                "these cables fit {name}, but a server runs under that name, or is joining: stop it first, \
                 or retire it if its join was given up"
            );
        }
        // With two columns every cycle has an even number of servers.
        let ring = match heard.map(|switch| switch.map(|it| fabric.switch_column(it))) {
            [Some(one), Some(other)]
                if heard[0] != heard[1] && (one == other || fabric.k() > 3) =>
            {
                "; a ring without switches needs `dpillar init -k N`, with its number of servers"
            }
            _ => "",
        };
        bail!("these cables fit no free place: to join as {name}, {moves}{ring}")
    }

    /// What the operator should know of the place that was given.
    fn remarks(&self, verdict: JoinVerdict, place: &Place, fabric: Fabric) -> Vec<String> {
        let name = fabric.name(place.server);
        let mut remarks = Vec::new();
        if let JoinVerdict::Replacing(_) = verdict {
            remarks.push(format!(
                "It replaces the {name} that was on these switches and does not run. That one must not start again."
            ));
        }
        for ((nic, heard), port) in self
            .nics
            .iter()
            .zip(self.applicant.heard())
            .zip(place.ports())
        {
            let switch = switch_beside(
                fabric,
                fabric.cable(place.server, port).0,
                place.beside[port],
            );
            let check = match verdict {
                JoinVerdict::Presumed(_) => ": that server does not run, so check the cable",
                _ => "",
            };
            if heard.is_none() {
                remarks.push(format!(
                    "{nic} hears no member, and is taken to be on {switch}{check}."
                ));
            }
        }
        remarks
    }
}
