//! `fabric.servers` and `fabric.absent`: which servers exist.

use super::Reader;
use crate::config::values::{self, Text};
use crate::config::{Config, Flaw};
use crate::routing::outages::{MAX_SEARCHED, Outages};
use crate::topology::{MAX_ABSENT, Membership};

const SERVERS: &str = "fabric.servers";
const ABSENT: &str = "fabric.absent";

impl Reader<'_> {
    pub(super) fn members(
        &self,
        config: &Config,
        servers: &Option<Text>,
        absent: Option<Vec<Text>>,
    ) -> Result<Membership, Flaw> {
        let (fabric, me) = (config.fabric(), config.identity);
        let mut filled = Membership::whole(fabric);
        let first = |text: &str| {
            Membership::first(fabric, values::whole(text)?).map_err(|error| error.to_string())
        };
        self.set(SERVERS, servers, first, &mut filled)?;
        let outside = |error| self.flaw(SERVERS, format!("this server's identity {error}"));
        filled.check(me).map_err(outside)?;

        let retired = self.list(ABSENT, absent, MAX_ABSENT, |text| {
            let server = config.addressing.parse_server(text);
            match server.map_err(|error| error.to_string())? {
                server if server != me => Ok(server),
                _ => Err(format!(
                    "{} is this server: stop its daemon to retire it, or take it off the list",
                    fabric.name(me)
                )),
            }
        })?;
        let members = filled.without(&retired);
        let members = members.map_err(|error| self.flaw(ABSENT, error))?;
        if !retired.is_empty() && members.filled() <= MAX_SEARCHED {
            let healthy = Outages::among(members.clone());
            if let Some(lost) = healthy.cut_off(&healthy.reachable(me)).next() {
                let cause = format!(
                    "without these servers no path joins {} and {}: keep one of them, or retire \
                     what lies behind it too",
                    fabric.name(me),
                    fabric.name(lost)
                );
                return Err(self.flaw(ABSENT, cause));
            }
        }
        Ok(members)
    }
}
