use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use dpillar::topology::{
    AddressError, Addressing, Fabric, IpNet, Ipv4Net, Ipv6Net, MAX_K, MAX_N, NameError, Port, Seat,
    Server, SizeError, Switch,
};
use serde::de::IntoDeserializer;
use serde::{Deserialize, Serialize};

use super::{collect, owned};

pub fn run() {
    traits();
    fields();
    fabric_signatures();
    addressing_signatures();
    shape();
    ports();
    names();
    addresses();
}

fn traits() {
    implements!(Fabric: Clone + Copy + Debug + Display + PartialEq + Eq + Hash);
    implements!(Server: Clone + Copy + Debug + PartialEq + Eq + PartialOrd + Ord + Hash);
    implements!(Switch: Clone + Copy + Debug + PartialEq + Eq + PartialOrd + Ord + Hash);
    implements!(Port: Clone + Copy + Debug + Display + PartialEq + Eq + PartialOrd + Ord + Hash);
    implements!(Port: Serialize + for<'de> Deserialize<'de>);
    implements!(Addressing: Clone + Copy + Debug + PartialEq + Eq);
    implements!(SizeError: Clone + Debug + Display + Error + PartialEq + Eq);
    implements!(NameError: Clone + Debug + Display + Error + PartialEq + Eq);
    implements!(AddressError: Clone + Debug + Display + Error + PartialEq + Eq + From<NameError>);
}

fn fields() {
    field!(Server.0: u32);
    field!(Switch.0: u32);
    field!(SizeError::Ports.0: u32);
    field!(SizeError::Columns.0: u32);
    field!(SizeError::TooLarge.n: u32);
    field!(SizeError::TooLarge.k: u32);
    field!(NameError::Form.text: String);
    field!(NameError::Form.example: String);
    field!(NameError::Column.column: u32);
    field!(NameError::Column.k: u32);
    field!(NameError::Length.text: String);
    field!(NameError::Length.digits: u32);
    field!(NameError::Length.example: String);
    field!(NameError::Digit.text: String);
    field!(NameError::Digit.digit: String);
    field!(NameError::Digit.n: u32);
    field!(AddressError::TooSmall.prefix: IpNet);
    field!(AddressError::TooSmall.servers: u32);
    field!(AddressError::TooSmall.longest: u8);
    field!(AddressError::HostBits.0: IpNet);
    field!(AddressError::Reserved.0: IpNet);
    field!(AddressError::Outside.0: IpAddr);
    field!(AddressError::Name.0: NameError);
}

fn fabric_signatures() {
    let _: fn(u32, u32) -> Result<Fabric, SizeError> = Fabric::new;
    let _: fn(&Fabric) -> u32 = Fabric::n;
    let _: fn(&Fabric) -> u32 = Fabric::k;
    let _: fn(&Fabric) -> u32 = Fabric::m;
    let _: fn(&Fabric) -> u32 = Fabric::rows;
    let _: fn(&Fabric) -> u32 = Fabric::server_count;
    let _: fn(&Fabric) -> u32 = Fabric::switch_count;
    let _: fn(&Fabric) -> u32 = Fabric::diameter;
    let _: fn(&Fabric, Server) -> bool = Fabric::contains;
    let _: fn(&Fabric, Server) -> u32 = Fabric::column;
    let _: fn(&Fabric, Server) -> u32 = Fabric::row;
    let _: fn(&Fabric, Server, u32) -> u32 = Fabric::digit;
    let _: fn(&Fabric, Switch) -> u32 = Fabric::switch_column;
    let _: fn(&Fabric, Server, Port) -> (Switch, u8) = Fabric::cable;
    let _: fn(&Fabric, Switch, u8) -> (Server, Port) = Fabric::seated;
    let _: fn(&Fabric, Server) -> String = Fabric::name;
    let _: fn(&Fabric, Server) -> String = Fabric::row_name;
    let _: fn(&Fabric, Switch) -> String = Fabric::switch_name;
    let _: fn(&Fabric, &str) -> Result<Server, NameError> = Fabric::parse_server;
    let _: fn(&Fabric, u32, &str) -> Result<Server, NameError> = Fabric::server_at;
    let _: fn(&Fabric, &str) -> Result<Switch, NameError> = Fabric::parse_switch;
}

fn addressing_signatures() {
    type Made = Result<Addressing, AddressError>;
    let _: fn(Fabric, Option<Ipv4Net>, Option<Ipv6Net>) -> Made = Addressing::new;
    let _: fn(Fabric) -> Addressing = Addressing::with_defaults;
    let _: fn(&Addressing) -> Fabric = Addressing::fabric;
    let _: fn(&Addressing) -> Option<Ipv4Net> = Addressing::ipv4_prefix;
    let _: fn(&Addressing) -> Option<Ipv6Net> = Addressing::ipv6_prefix;
    let _: fn(&Addressing, Server) -> Option<Ipv4Addr> = Addressing::ipv4;
    let _: fn(&Addressing, Server) -> Option<Ipv6Addr> = Addressing::ipv6;
    let _: fn(&Addressing, IpAddr) -> Option<Server> = Addressing::server;
    let _: fn(&Addressing, &str) -> Result<Server, AddressError> = Addressing::parse_server;
    // A program may pass these on to its own copy of the crate `ipnet`.
    let _: fn(ipnet::IpNet) -> IpNet = |net| net;
    let _: fn(ipnet::Ipv4Net) -> Ipv4Net = |net| net;
    let _: fn(ipnet::Ipv6Net) -> Ipv6Net = |net| net;
}

fn shape() {
    const LIMITS: [u32; 2] = [MAX_N, MAX_K];
    assert_eq!(LIMITS, [256, 16]);
    assert_eq!(Fabric::new(5, 3), Err(SizeError::Ports(5)));
    assert_eq!(Fabric::new(4, 1), Err(SizeError::Columns(1)));
    let too_large = Fabric::new(256, 16).unwrap_err();
    assert!(matches!(too_large, SizeError::TooLarge { n: 256, .. }));

    let fabric = Fabric::new(4, 3).unwrap();
    assert_eq!(fabric.to_string(), "DPillar(4,3)");
    assert_eq!([fabric.n(), fabric.k(), fabric.m()], [4, 3, 2]);
    assert_eq!([fabric.rows(), fabric.diameter()], [8, 3]);
    assert_eq!([fabric.server_count(), fabric.switch_count()], [24, 12]);
    assert!(fabric.contains(Server(23)) && !fabric.contains(Server(24)));
    let server = Server(10);
    assert_eq!([fabric.column(server), fabric.row(server)], [1, 2]);
    assert_eq!([0, 1, 2].map(|at| fabric.digit(server, at)), [0, 1, 0]);
    assert_eq!(fabric.cable(server, Port::Left), (Switch(1), 2));
    assert_eq!(fabric.seated(Switch(1), 2), (server, Port::Left));
    assert_eq!(fabric.switch_column(Switch(5)), 1);

    let servers = owned(Fabric::servers(&fabric));
    assert_eq!(collect::<Server>(servers.clone()).len(), servers.count());
    let switches = owned(Fabric::switches(&fabric));
    assert_eq!(collect::<Switch>(switches.clone()).len(), switches.count());
    let seats = owned(Fabric::seats(&fabric));
    assert_eq!(collect::<Seat>(seats.clone()), [0, 1, 2, 3]);
    let neighbors = owned(Fabric::neighbors(&fabric, server, Port::Left));
    assert_eq!(collect(neighbors), [2, 3, 11].map(Server));
}

fn ports() {
    let _: fn(Port) -> usize = Port::index;
    let _: fn(Port) -> Port = Port::other;
    let _: fn(Port) -> &'static str = Port::as_str;
    const BOTH: [Port; 2] = Port::BOTH;
    for (index, port) in BOTH.into_iter().enumerate() {
        let (name, other) = match port {
            Port::Left => ("left", Port::Right),
            Port::Right => ("right", Port::Left),
        };
        assert_eq!([port.index(), port as usize], [index; 2]);
        assert_eq!((port.as_str(), port.other()), (name, other));
        assert_eq!(port.to_string(), name);
        let read: Result<_, serde::de::value::Error> = Port::deserialize(name.into_deserializer());
        assert_eq!(read, Ok(port));
    }
    assert!(BOTH == [Port::Left, Port::Right] && Port::Left < Port::Right);
}

fn names() {
    let fabric = Fabric::new(4, 3).unwrap();
    assert_eq!(fabric.name(Server(10)), "1:010");
    assert_eq!(fabric.row_name(Server(10)), "010");
    assert_eq!(fabric.switch_name(Switch(1)), "sw0:01");
    assert_eq!(fabric.parse_server("1:0.1.0"), Ok(Server(10)));
    assert_eq!(fabric.server_at(1, "010"), Ok(Server(10)));
    assert_eq!(fabric.parse_switch("sw0:01"), Ok(Switch(1)));
    let refusal = |text| fabric.parse_server(text).unwrap_err();
    assert!(matches!(refusal("x"), NameError::Form { .. }));
    assert!(matches!(refusal("3:000"), NameError::Column { k: 3, .. }));
    assert!(matches!(refusal("0:0"), NameError::Length { .. }));
    assert!(matches!(refusal("0:002"), NameError::Digit { n: 4, .. }));
}

fn addresses() {
    const DEFAULTS: (Ipv4Net, Ipv6Net) = (Addressing::DEFAULT_IPV4, Addressing::DEFAULT_IPV6);
    let fabric = Fabric::new(4, 3).unwrap();
    let addressing = Addressing::with_defaults(fabric);
    let made = Addressing::new(fabric, Some(DEFAULTS.0), Some(DEFAULTS.1));
    assert_eq!(made, Ok(addressing));
    let prefixes = collect::<IpNet>(owned(Addressing::prefixes(&addressing)));
    let usual = ["10.77.0.0/16", "fd77::/64"].map(|it| it.parse::<IpNet>().unwrap());
    assert_eq!(prefixes, usual);
    let addresses = collect::<IpAddr>(owned(Addressing::addresses(&addressing, Server(10))));
    let usual = ["10.77.0.11", "fd77::b"].map(|it| it.parse::<IpAddr>().unwrap());
    assert_eq!(addresses, usual);
    assert_eq!(addressing.server(addresses[1]), Some(Server(10)));
    assert_eq!(addressing.parse_server("10.77.0.11"), Ok(Server(10)));

    let refusal = |text: &str| Addressing::new(fabric, text.parse().ok(), None).unwrap_err();
    let net = |text: &str| text.parse().unwrap();
    let too_small = refusal("10.0.0.0/28");
    assert!(matches!(too_small, AddressError::TooSmall { .. }));
    let (host_bits, reserved) = ("10.0.0.1/8", "127.0.0.0/8");
    assert_eq!(refusal(host_bits), AddressError::HostBits(net(host_bits)));
    assert_eq!(refusal(reserved), AddressError::Reserved(net(reserved)));
    let outside = AddressError::Outside([10, 0, 0, 1].into());
    assert_eq!(addressing.parse_server("10.0.0.1"), Err(outside));
    let no_name = AddressError::Name(fabric.parse_server("x").unwrap_err());
    assert_eq!(addressing.parse_server("x"), Err(no_name));
}
