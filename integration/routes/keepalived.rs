//! The recipe for a floating address, with the real keepalived.

use dpillar_lab::faults::{FailureMode, LabPart};

use super::*;
use dpillar_testing::service::Service;

dpillar_testing::on_both_paths!(keepalived_moves_a_service_address_under_requests);

const MASTER: Server = Server(0);
const BACKUP: Server = Server(1);
const CLIENT: Server = Server(3);

fn keepalived(lab: &Lab, server: Server) -> Program {
    let changes: &[_] = match server {
        MASTER => &[],
        _ => &[
            ("  10.77.0.2", "  10.77.0.1"),
            ("unicast_src_ip 10.77.0.1", "unicast_src_ip 10.77.0.2"),
            ("priority 150", "priority 100"),
        ],
    };
    let file = |name| lab.file(server, &format!("keepalived.{name}"));
    std::fs::write(file("conf"), adapted("keepalived/keepalived.conf", changes)).unwrap();
    let mut command = Command::new("keepalived");
    command.args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp"]);
    for (option, name) in [("-f", "conf"), ("-p", "pid"), ("-r", "vrrp.pid")] {
        command.arg(option).arg(file(name));
    }
    let start = || Program::start(&mut command, &file("log"));
    lab.within(server.into(), start).unwrap()
}

fn keepalived_moves_a_service_address_under_requests(paths: Paths) {
    let lab = paths.lab_with(4, 2, |config| {
        config.announce.accept = nets(["192.0.2.0/24"]);
        config.announce.addresses = true;
    });
    let service = Service::start(&lab, "192.0.2.10", &[MASTER, BACKUP]);
    let has_address = |server| sh(&lab, server, "ip address show dp0").contains("192.0.2.10");
    let mut master = keepalived(&lab, MASTER);
    let requests = service.requests(&lab, CLIENT);
    let _backup = keepalived(&lab, BACKUP);
    let only_the_master_has_it = || {
        requests.wait_for_holder(MASTER);
        eventually("the backup to yield", || !has_address(BACKUP));
        wait_for_routes(&lab, BACKUP, &["192.0.2.10"]);
    };
    only_the_master_has_it();

    master.signal(Signal::SIGTERM);
    master.0.wait().unwrap();
    requests.wait_for_holder(BACKUP);
    wait_for_routes(&lab, MASTER, &["192.0.2.10"]);
    let _master = keepalived(&lab, MASTER);
    only_the_master_has_it();

    // Cut off from the fabric, the master goes on believing that it has the address.
    lab.fail(LabPart::Server(MASTER), FailureMode::Silent)
        .unwrap();
    requests.wait_for_holder(BACKUP);
    assert!(has_address(MASTER));
    lab.repair(LabPart::Server(MASTER)).unwrap();
    only_the_master_has_it();
}
