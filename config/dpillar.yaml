# The configuration of one server in a DPillar fabric. `dpillar init`, `join` and `plan` write such
# files, and `dpillar check` validates them. docs/reference/configuration.md describes every key.

# n is the number of ports on a switch, and k the number of columns. Both must be the same on every
# server. Add `servers: 20` if only the first 20 servers exist, and `absent: ["0:001"]` to retire
# one of them. See docs/guide/maintenance.md.
fabric: { n: 4, k: 3 }

# Which server this is: its column, from 0 to k - 1, and its row of k digits, each below n/2.
identity: { column: 1, row: "010" }

# The two NICs. Select each by name, by MAC address, or by a subnet that it has an address in.
interfaces: { left: eth0, right: eth1 }

# The fabric's key, from `dpillar keygen`. Every server has a copy, and a relative path starts from this
# file's directory. To run without a key, and let any host on a switch join, write
# `auth: { accept_unsigned: true }` instead. See docs/guide/keys.md.
auth: { key_files: [keys/fabric.key] }

# The remaining keys are optional, and are shown with their defaults.

routing: min-ecmp # or adaptive, which gives a large TCP flow both NICs; or min, sp, sp-anticlockwise

# The device through which programs use the fabric, and the prefixes that servers take their
# addresses from. A server's address is the prefix + its index + 1.
host: { name: dp0, ipv4: 10.77.0.0/16, ipv6: "fd77::/64" }

# Static routes to prefixes behind servers, such as { prefix: 0.0.0.0/0, via: ["0:000", "1:110"] }.
# See docs/guide/routes.md.
routes: []

# What this server announces: the listed prefixes, addresses that you add to dp0, and the routes of a
# kernel table. Only announcements inside `accept` are used; give every server the same list.
announce: { accept: [], prefixes: [], addresses: false, table: none }

# Failure detection, as in BFD: neighbours declare this server down after interval x misses of silence.
hello: { interval: 100ms, misses: 3 }

# A cable that loses this share of its frames is reported, and is avoided until it has been clean for
# `clear_after`. See docs/reference/failures.md.
loss: { threshold: 1%, clear_after: 30s, avoid: true }

# With `kernel: tc` or `kernel: xdp`, eBPF programs forward ordinary packets. See docs/guide/data-path.md.
datapath: { io: ring, fold: true, workers: auto, queue: 1024, kernel: off }

metrics: { listen: "127.0.0.1:7477" }
control: { socket: /run/dpillar/dpillar.sock }
log: { level: info, format: text }
