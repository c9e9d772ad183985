//! What goes wrong on real hosts, made for real. DPillar(2,k) is a ring of k servers, in which each
//! one's right NIC faces the next one's left.

mod advice;
mod auth;
mod blocking;
mod cabling;
mod carrier;
mod clients;
mod configuration;
mod extremes;
mod fragments;
mod frames;
mod hidden;
mod host;
mod host_device;
mod kernel;
mod kernel_host;
mod kernel_switch;
mod loops;
mod nic_drops;
mod nics;
mod ownership;
mod privileges;
mod process;
mod restart;
mod socket_file;
mod tap;
mod top;
mod watch;
