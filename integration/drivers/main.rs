//! The daemon on real drivers: Debian's kernel under QEMU, as one server of a lab.
