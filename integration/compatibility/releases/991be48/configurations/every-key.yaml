# Every key, and none at its default.
fabric: { n: 24, k: 2, ethertype: 0x88B6 }
identity: { column: 1, row: "0.10" }
interfaces: { left: "02:ab:00:00:00:1f", right: 198.51.100.0/24 }
routing: sp-anticlockwise
host: { name: fabric0, ipv4: 10.9.0.0/22, ipv6: "fd09:1::/96" }
routes:
  - { prefix: 0.0.0.0/0, via: "0:0.0" }
  - { prefix: "2001:db8::/32", via: "1:11.3" }
hello: { interval: 250ms, misses: 5 }
datapath: { io: pnet, workers: 2, pin: [1, 0], offloads: true, queue: 64 }
auth: { key_files: [../test.key, ../plan/keys/fabric.key], accept_unsigned: true }
metrics: { listen: "[::]:9477" }
control: { socket: /run/fabric/control.sock }
log: { level: debug, format: json }
