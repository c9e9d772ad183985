# One server of a DPillar fabric. `dpillar plan` writes such a file for every server, and
# `dpillar check` shows how it was understood.

# n is the number of ports on a switch, and k the number of columns. The same on every server.
# `servers: 20` would make it a fabric of only the first 20, and `absent: ["0:001"]` retire one.
fabric: { n: 4, k: 3 }

# Which server this is: a column below k, and a row of k digits below n/2.
identity: { column: 1, row: "010" }

# The two NICs, each by name, by MAC address, or by a subnet that it has an address in.
interfaces: { left: eth0, right: eth1 }

# The rest may be left out: these are the defaults.

routing: min-ecmp # or min, sp, sp-anticlockwise

# The device that programs see. A server's address is the prefix + its index + 1.
host: { name: dp0, ipv4: 10.77.0.0/16, ipv6: "fd77::/64" }

# Prefixes behind servers, such as { prefix: 0.0.0.0/0, via: ["0:000", "1:110"] }. See docs/routes.md.
routes: []

# Servers can also announce prefixes: those listed, further addresses on dp0, and a kernel table's
# routes. Announcements count only inside `accept`, which must be the same on every server.
announce: { accept: [], prefixes: [], addresses: false, table: none }

# A silent neighbour is given up after interval x misses.
hello: { interval: 100ms, misses: 3 }

# A cable that loses this much is named, and avoided until it has been clean for a while. See docs/loss.md.
loss: { threshold: 1%, clear_after: 30s, avoid: true }

# With `kernel: tc` or `kernel: xdp`, eBPF programs forward ordinary packets. See docs/kernel-path.md.
datapath: { io: ring, workers: 1, queue: 1024, kernel: off }

# Files from `dpillar keygen`, such as keys/fabric.key. The first signs; any of them verifies.
auth: { key_files: [] }

metrics: { listen: "127.0.0.1:7477" }
control: { socket: /run/dpillar/dpillar.sock }
log: { level: info, format: text }
