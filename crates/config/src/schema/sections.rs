//! The sections of the configuration file and their keys, as serde reads them.
//!
//! Every value is kept as [`Text`] and every key is optional here. Types, ranges and required keys
//! are checked afterwards, where an error can name the key and suggest a fix.

use serde::Deserialize;

use crate::values::{OneOrMore, Text};

/// Declares a mapping whose keys may all be left out, and whose unknown keys are refused.
/// `$expecting` is the example that an error shows when the file has something else in its place.
macro_rules! section {
    ($name:ident $expecting:literal { $($key:ident: $kind:ty),* }) => {
        #[derive(Default, Deserialize)]
        #[serde(deny_unknown_fields, expecting = $expecting)]
        pub struct $name { $(pub $key: Option<$kind>),* }
    };
}

section!(ConfigFile "keys such as `fabric: { n: 4, k: 3 }`" {
    fabric: FabricSection,
    identity: IdentitySection,
    interfaces: InterfacesSection,
    routing: Text,
    host: HostSection,
    routes: Vec<RouteItem>,
    announce: AnnounceSection,
    hello: HelloSection,
    loss: LossSection,
    datapath: DatapathSection,
    auth: AuthSection,
    metrics: MetricsSection,
    control: ControlSection,
    log: LogSection
});
section!(FabricSection "{ n: 4, k: 3 }" {
    n: Text, k: Text, servers: Text, absent: Vec<Text>, ethertype: Text
});
section!(IdentitySection "{ column: 1, row: \"010\" }" { column: Text, row: Text });
section!(InterfacesSection "{ left: eth0, right: eth1 }" { left: Text, right: Text });
section!(HostSection "{ name: dp0, ipv4: 10.77.0.0/16 }" { name: Text, ipv4: Text, ipv6: Text });
section!(RouteItem "{ prefix: 192.0.2.0/24, via: \"0:000\" }" { prefix: Text, via: OneOrMore });
section!(AnnounceSection "{ accept: [192.0.2.0/24], addresses: true }" {
    accept: Vec<Text>, prefixes: Vec<Text>, addresses: Text, table: Text
});
section!(HelloSection "{ interval: 100ms, misses: 3 }" { interval: Text, misses: Text });
section!(LossSection "{ threshold: 1%, avoid: true }" {
    threshold: Text, clear_below: Text, clear_after: Text, avoid: Text
});
section!(DatapathSection "{ io: ring, workers: 1 }" {
    io: Text, workers: Text, offloads: Text, pin: Vec<Text>, queue: Text, kernel: Text
});
section!(AuthSection "{ key_files: [FILE] }" { key_files: Vec<Text>, accept_unsigned: Text });
section!(MetricsSection "{ listen: \"127.0.0.1:7477\" }" { listen: Text });
section!(ControlSection "{ socket: PATH }" { socket: Text });
section!(LogSection "{ level: info, format: text }" { level: Text, format: Text });
