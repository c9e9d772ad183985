//! What `init`, `join` and `retire` refuse, and what they then say.

use std::fs;

use dpillar_testing::*;

use crate::rack::{Rack, refusal};

#[test]
fn only_nics_that_the_host_does_not_use_are_taken() {
    let rack = Rack::new(1);
    let host = &rack.hosts[0];
    for nic in ["uplink", "trunk", "port", "used", "n1", "n2", "n3"] {
        rack.plug(0, nic, "sw");
    }
    host.net
        .sh("ip link set uplink up; ip route add default dev uplink
         ip link add upper link trunk up type macvlan; ip link set trunk up
         ip -6 route add default dev upper
         ip link add br0 type bridge; ip link set port master br0
         ip address add 192.0.2.1/24 dev used; ip link set n1 up");
    for (options, said) in [
        ("", "no address and no master are: n1, n2, n3\n"),
        ("--nics n1,uplink", "uplink holds the default route"),
        ("--nics trunk,n1", "trunk holds the default route"),
        ("--nics n1,port", "port belongs to a bridge"),
        ("--nics n1,n1", "n1 is named twice"),
        ("--nics n1,lo", "lo is not an Ethernet device"),
        ("--nics n1,x", "no device is named x"),
        ("--nics n1", "with a comma between them"),
        ("--nics n1,n2 -k 1", "the number of columns"),
    ] {
        let error = refusal(host.set_up(&format!("init {options}")), 2);
        assert!(error.contains(said), "{options}: {error}");
        assert!(!host.file("etc").exists());
    }
    host.net.sh("ip link delete n3");
    let said = succeeded(host.set_up("init"));
    assert!(
        said.contains("left NIC is n1, and its right n2") && said.contains("dpillar join --key"),
        "{said}"
    );

    let key = || fs::read(host.file("etc/keys/fabric.key")).unwrap();
    let before = (host.config(), key());
    assert!(refusal(host.set_up("init --nics n2,n1"), 2).contains("dpillar.yaml exists"));
    assert!(refusal(rack.try_join(0, ""), 2).contains("dpillar.yaml exists"));
    assert_eq!((host.config(), key()), before);
    fs::remove_file(host.file("etc/dpillar.yaml")).unwrap();
    assert!(refusal(host.set_up("init"), 2).contains("fabric.key exists"));
    assert_eq!(key(), before.1);
}

#[test]
fn a_join_that_cannot_work_says_what_to_change_and_leaves_nothing_behind() {
    let mut rack = Rack::cabled(2, 4);
    rack.hosts.extend(Rack::new(1).hosts);
    rack.init("");
    (1..4).for_each(|host| _ = rack.join(host));
    let host = &rack.hosts[4];
    let plug = |first, second| {
        rack.plug(4, "nic0", first);
        rack.plug(4, "nic1", second);
    };
    for (switches, options, status, said) in [
        (
            ("new", "other"),
            "-W 1s",
            1,
            "no member is heard on nic0 or nic1",
        ),
        (("new", "new"), "", 1, "hear each other, and no member"),
        (
            ("sw0:0", "sw1:0"),
            "",
            1,
            "to join as 0:10, move the cable of nic0 to a new switch, sw0:1",
        ),
        (
            ("sw1:0", "sw1:1"),
            "",
            1,
            "move the cable of nic1 to a new switch, sw0:1",
        ),
        (
            ("sw0:0", "sw1:0"),
            "--as 1:00",
            1,
            "fit 1:00, but a server runs",
        ),
        (("sw1:0", "new"), "--as 7:00", 2, "column 7 does not exist"),
    ] {
        plug(switches.0, switches.1);
        let error = refusal(rack.try_join(4, options), status);
        assert!(error.contains(said), "{switches:?}: {error}");
    }
    let other_key = host.file("other.key");
    dpillar_config::key_files::generate(&other_key).unwrap();
    let error = refusal(
        host.set_up(&format!("join --key {}", other_key.display())),
        1,
    );
    assert!(error.contains("does not sign with this key"), "{error}");
    assert!(!host.file("etc/dpillar.yaml").exists() && !host.file("etc/keys/fabric.key").exists());
    rack.await_fabric(0..4);

    for (server, said) in [("1:11", "no member"), ("9:00", "column 9")] {
        let error = refusal(rack.hosts[0].ask(&format!("retire {server}")), 2);
        assert!(error.contains(said), "{error}");
    }
    assert!(succeeded(rack.try_join(4, "--as 1:20")).contains("server 1:20"));
}
