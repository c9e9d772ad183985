//! A configuration file.

use dpillar_config::Config;

pub fn run(bytes: &[u8]) {
    match Config::parse(bytes) {
        Ok(config) => {
            assert!(config.fabric().contains(config.identity));
            assert_eq!(Config::parse(config.to_yaml().as_bytes()), Ok(config));
        }
        Err(flaw) => assert!(!flaw.cause.is_empty() && flaw.line != Some(0)),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let other = "---
fabric:
  n: 24
  k: 2
  ethertype: 0x88b6
identity: &me { column: '1', row: 0.10 }
interfaces: { left: 02-AB-00-00-00-1F, right: 10.0.1.7/24 }
host: { ipv6: off }
routes:
- { prefix: 192.0.2.0/24, via: 10.77.0.2 }
- { prefix: 0.0.0.0/0, via: [0:0.1, '1:0.0'] }
announce: { accept: [0.0.0.0/0], prefixes: [198.51.100.0/24], addresses: on, table: main }
hello: { interval: 1s 500ms }
datapath: { io: PNET, workers: 2, offloads: yes, pin: [1, 0] }
auth: { key_files: [\"a\\u00e9.key\"], accept_unsigned: true }
";
    let wide = other.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let example = include_bytes!("../../../config/dpillar.yaml");
    let seeds: Vec<Vec<u8>> = vec![example.into(), other.into(), wide];
    // Changes to a seed that is refused would reach little of the loader.
    for seed in &seeds {
        Config::parse(seed).expect("a valid seed");
    }
    seeds
}
