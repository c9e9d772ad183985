//! The name of a server, a switch or a cable, in fabrics of several shapes.

use dpillar_lab::faults::LabPart;
use dpillar_topology::membership::Membership;
use dpillar_topology::{Addressing, Fabric};

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    for (n, k) in [(2, 2), (4, 3), (24, 2), (256, 4), (6, 16)] {
        let fabric = Fabric::new(n, k).unwrap();
        let addressing = Addressing::with_defaults(fabric);
        match LabPart::parse(&Membership::whole(addressing.fabric()), &text) {
            Ok(LabPart::Server(server) | LabPart::Cable(server, _)) => {
                assert!(fabric.contains(server));
                assert_eq!(fabric.parse_server(&fabric.name(server)), Ok(server));
            }
            Ok(LabPart::Switch(switch)) => {
                assert!(switch.0 < fabric.switch_count());
                assert_eq!(fabric.parse_switch(&fabric.switch_name(switch)), Ok(switch));
            }
            Err(error) => assert!(!error.to_string().is_empty()),
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let names = "1:010 (1,010) 1,0.11 3:0.127.5.9 15:0120120120120120 10.77.0.3 fd77::2 sw0:01 0:00/left dp-1-010 dp-1-0-11.lan sw0-01";
    names.split(' ').map(Vec::from).collect()
}
