# Every key, and none at its default.
fabric: { n: 24, k: 2, servers: 280, absent: ["0:1.1"], ethertype: 0x88B6 }
identity: { column: 1, row: "0.10" }
interfaces: { left: "02:ab:00:00:00:1f", right: 198.51.100.0/24 }
routing: min
host: { name: fabric0, ipv4: 10.9.0.0/22, ipv6: "fd09:1::/96" }
routes:
  - { prefix: 0.0.0.0/0, via: ["0:0.0", "0:0.1"] }
  - { prefix: "2001:db8::/32", via: "1:2.3" }
announce: { accept: [172.16.0.0/12], prefixes: [172.20.0.0/16], addresses: true, table: 100 }
hello: { interval: 250ms, misses: 5 }
loss: { threshold: 2%, clear_below: 0.5%, clear_after: 1m, avoid: false }
datapath: { io: pnet, kernel: xdp, workers: 2, pin: [1, 0], offloads: true, queue: 64 }
auth: { key_files: [../test.key, ../plan/keys/fabric.key], accept_unsigned: true }
metrics: { listen: "[::]:9477" }
control: { socket: /run/fabric/control.sock }
log: { level: debug, format: json }
