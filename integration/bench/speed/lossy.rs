//! How soon traffic goes round a cable that loses 2% of its frames, in one direction.

use std::time::{Duration, Instant};

use dpillar_api::Request;
use dpillar_diagnostics::Diagnosis;
use dpillar_lab::faults::LabPart;
use dpillar_lab::loss::DropDirection;
use dpillar_lab::traffic::{Ends, UdpStream};
use dpillar_lab::wiring::CableSettings;
use dpillar_topology::{Port, Server};

use crate::results::Results;
use crate::rig::Forwarder;
use dpillar_testing::*;

/// Twice the longest time that is promised.
const LIMIT: Duration = Duration::from_secs(120);

pub fn measure(forwarder: Forwarder, results: &mut Results) {
    if ![Forwarder::Ring, Forwarder::Xdp].contains(&forwarder) {
        return;
    }
    for (case, is_loaded) in [("1,000 frames a second", true), ("idle", false)] {
        let lab = lab_with(4, 3, CableSettings::default(), |it| forwarder.configure(it));
        let (owner, far) = (Server(0), server(&lab, "1:111"));
        let neighbor = lab.fabric.neighbors(owner, Port::Right).next().unwrap();
        let (direction, ends) = match fastrand::bool() {
            true => (DropDirection::FromServer, Ends::new(owner, neighbor)),
            false => (DropDirection::ToServer, Ends::new(neighbor, owner)),
        };
        let _stream = is_loaded.then(|| UdpStream::start(&lab, ends, 1000).unwrap());
        // At any moment of the second in which the colours change.
        std::thread::sleep(Duration::from_millis(fastrand::u64(2000..3000)));
        let cable = LabPart::Cable(owner, Port::Right);
        lab.inject_loss(cable, "2%".parse().unwrap(), &[direction])
            .unwrap();
        let start = Instant::now();
        let is_avoided = || {
            let diagnosis: Diagnosis = lab.ask(far, &Request::Faults).unwrap();
            assert!(
                diagnosis
                    .faults
                    .iter()
                    .all(|it| it.server.as_deref() == Some("0:000"))
            );
            diagnosis.faults.iter().any(|it| it.avoided == Some(true))
        };
        while !is_avoided() {
            assert!(start.elapsed() < LIMIT, "the cable was never avoided");
            std::thread::sleep(Duration::from_millis(50));
        }
        let table = format!("2% loss on {forwarder}: named and avoided after, s");
        results.add(&table, case, start.elapsed().as_secs_f64());
    }
}
