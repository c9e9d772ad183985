//! Cables whose loss the kernel announces as late as it does that of hardware.

use dpillar_lab::wiring::{self, NICS};
use dpillar_lab::{Lab, Place};
use dpillar_topology::{Port, Server};

use super::sh;

/// Makes one of a lab's cables again, with the same index at both ends. The kernel announces a
/// veth's carrier at once only because the two differ.
pub fn make_like_hardware(lab: &Lab, server: Server, port: Port) {
    let (name, nic) = (wiring::switch_port_name(server, port), NICS[port]);
    let (index, mac) = (
        wiring::switch_port_index(server, port),
        wiring::mac(server, port),
    );
    let bridge = wiring::bridge_name(lab.fabric.cable(server, port).0);
    let home = lab.namespace(server.into()).display();
    let script = format!(
        "ip link del {name}
         ip link add {name} index {index} up master {bridge} type veth \
             peer name {nic} index {index} address {mac} netns {home}"
    );
    sh(lab, Place::Switches, &script);
    let script = format!("sysctl -w net.ipv6.conf.{nic}.disable_ipv6=1; ip link set {nic} up");
    sh(lab, server, &script);
}

/// Gives a server a further such cable, `witness`, whose end at the switches is `far`. No daemon
/// uses it.
pub fn add_witness(lab: &Lab, server: Server) {
    let switches = lab.namespace(Place::Switches).display();
    let script = format!(
        "ip link add witness index 77 up type veth peer name far index 77 netns {switches}"
    );
    sh(lab, server, &script);
    sh(lab, Place::Switches, "ip link set far up");
}

/// Undoes a cut of such a cable. The lab's own repair goes by the index that the NIC had before.
pub fn plug_in(lab: &Lab, server: Server, port: Port) {
    let name = wiring::switch_port_name(server, port);
    sh(lab, Place::Switches, &format!("ip link set {name} up"));
}
