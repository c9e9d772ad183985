//! The sentence of each finding, and the phrases that `dpillar status` and `dpillar faults` share.

use dpillar_topology::{Fabric, Server, Switch};
use dpillar_wire::control::{CableLoss, Finding, NicName, Party, Setting};

/// A list of servers names this many, and counts the rest.
const SERVERS_NAMED: usize = 8;

/// States the mistake, and then how to correct it.
pub fn mistake(finding: &Finding, fabric: Fabric) -> String {
    let name = |server| fabric.name(server);
    let switch = |switch| fabric.switch_name(switch);
    match *finding {
        Finding::WrongSwitch { nic, found } => format!(
            "{}: move it to {}",
            wrong_switch(fabric, nic, found),
            switch_port(fabric, nic)
        ),
        Finding::WrongSwitchOrIdentity { nic, found, place } => format!(
            "either {}, and belongs in {}; or that server has the wrong identity{}",
            wrong_switch(fabric, nic, found),
            switch_port(fabric, nic),
            place.map_or(String::new(), |place| format!(
                ", and is really {}",
                name(place)
            ))
        ),
        Finding::Swapped { server } => format!(
            "the left and right NICs of {} are swapped: exchange its two cables, or its two \
                 interfaces in the configuration",
            name(server)
        ),
        Finding::SeveralSwapped { switch, seats } => {
            let servers = seats.iter().map(|seat| fabric.seated(switch, seat).0);
            format!(
                "the left and right NICs of {} are swapped: on each, exchange its two cables, \
                     or its two interfaces in the configuration",
                server_list(fabric, &Vec::from_iter(servers))
            )
        }
        Finding::SwappedOrIdentity { server, place } => format!(
            "either the left and right NICs of {} are swapped; or that server has the wrong \
                 identity, and is really {}",
            name(server),
            name(place)
        ),
        Finding::WrongIdentity { server, place } => format!(
            "the server that is cabled as {place} has the identity {}: set its identity to {place}",
            name(server),
            place = name(place)
        ),
        Finding::SharedIdentity {
            server,
            macs: [one, other],
        } => format!(
            "two servers have the same identity {} ({one} and {other}): give each its own",
            name(server)
        ),
        Finding::SharedMac {
            nics: [one, other],
            mac,
        } => format!(
            "{} and {} have the same MAC address, {mac}, so neither is used: give each its own",
            nic_name(fabric, one),
            nic_name(fabric, other)
        ),
        Finding::Joined {
            switches: [one, other],
        } => format!(
            "switches {} and {} are joined: remove the cable, or the shared VLAN, between them",
            switch(one),
            switch(other)
        ),
        Finding::Crossed { nics: [one, other] } => format!(
            "{}, which belongs in {}, hears {}, which belongs in {}: either a cable joins the \
                 two NICs or their switches, or one of them is on the wrong switch, is swapped \
                 with its server's other NIC, or has the wrong identity",
            nic_name(fabric, one),
            switch_port(fabric, one),
            nic_name(fabric, other),
            switch_port(fabric, other)
        ),
        Finding::WrongSetting {
            party: Party::Unnamed(mac),
            has,
            usual,
        } => format!(
            "the server at {mac} is configured for {has}, but this fabric for {usual}: unplug \
                 it if it belongs to another fabric, or else compare its cabling and its {}",
            configuration_key(has)
        ),
        Finding::WrongSetting { party, has, usual } => format!(
            "{} is configured for {has}, but its neighbours for {usual}: correct its {}",
            party_name(fabric, party),
            configuration_key(has)
        ),
        Finding::SettingsDiffer { parties, have } => format!(
            "{} is configured for {}, but {} for {}: make {} agree",
            party_name(fabric, parties[0]),
            have[0],
            party_name(fabric, parties[1]),
            have[1],
            configuration_key(have[0])
        ),
        Finding::WrongKey { server, signed } => format!(
            "server {} {}: correct its auth.key_files",
            name(server),
            if signed {
                "signs with a key that its neighbours do not have"
            } else {
                "has no key, but its neighbours require one"
            }
        ),
        Finding::KeysDiffer {
            servers: [one, other],
        } => format!(
            "servers {} and {} have no key in common: compare their auth.key_files",
            name(one),
            name(other)
        ),
        Finding::LossyCable { nic, loss } => lossy_cable(fabric, nic, Some(loss)),
    }
}

/// Names a lossy cable and says what it loses. `loss` is `None` while the figure is not known.
pub fn lossy_cable(fabric: Fabric, nic: NicName, loss: Option<CableLoss>) -> String {
    let cable = format!(
        "the {} cable of {}, to {},",
        nic.port,
        fabric.name(nic.server),
        switch_port(fabric, nic)
    );
    let Some(loss) = loss else {
        return format!("{cable} loses frames");
    };
    if loss.recovering {
        let lost = loss.worse_direction();
        return format!("{cable} lost {lost} of frames, but now tests clean");
    }
    let doubt = loss.only_partner.map_or(String::new(), |partner| {
        format!(
            ", unless it is the cable of {} that does, or the switch",
            fabric.name(partner)
        )
    });
    format!(
        "{cable} loses {} of frames ({} out, {} in){doubt}",
        loss.worse_direction(),
        loss.outbound,
        loss.inbound
    )
}

/// Names the first few servers and counts the rest: "0:00, 0:01, ... and 3 more".
pub fn server_list(fabric: Fabric, servers: &[Server]) -> String {
    let named = servers
        .iter()
        .take(SERVERS_NAMED)
        .map(|&server| fabric.name(server));
    let names = named.collect::<Vec<_>>().join(", ");
    match servers.len().saturating_sub(SERVERS_NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}

/// Names the switch port that a NIC's cable belongs in: "sw0:01 port 3".
pub fn switch_port(fabric: Fabric, nic: NicName) -> String {
    let (switch, seat) = fabric.cable(nic.server, nic.port);
    format!(
        "{} port {}",
        fabric.switch_name(switch),
        fabric.port_number(switch, seat)
    )
}

fn wrong_switch(fabric: Fabric, nic: NicName, found: Switch) -> String {
    format!(
        "the {} cable of {} is in the wrong switch, {}",
        nic.port,
        fabric.name(nic.server),
        fabric.switch_name(found)
    )
}

fn nic_name(fabric: Fabric, nic: NicName) -> String {
    format!("the {} NIC of {}", nic.port, fabric.name(nic.server))
}

fn party_name(fabric: Fabric, party: Party) -> String {
    match party {
        Party::Named(server) => format!("server {}", fabric.name(server)),
        Party::Unnamed(mac) => format!("the server at {mac}"),
    }
}

/// The key of the configuration file that holds a setting.
fn configuration_key(setting: Setting) -> &'static str {
    match setting {
        Setting::Size { .. } => "fabric.n and fabric.k",
        Setting::Ipv4(_) => "host.ipv4",
        Setting::Ipv6(_) => "host.ipv6",
        Setting::Routing(_) => "routing",
    }
}
