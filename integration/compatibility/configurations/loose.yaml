---
# Spellings that the loader takes as they were meant, and whatever can be off or empty.
fabric:
  n: '6'
  k: "3"
identity:
  column: 1
  row: 010
interfaces:
  left: 02-AB-00-00-00-1F
  right: 198.51.100.7/24
routing: Min_ECMP
host:
  ipv4: off
routes:
hello:
  interval: 1s
datapath:
  io: PNET
  offloads: off
metrics:
  listen: off
log:
...
