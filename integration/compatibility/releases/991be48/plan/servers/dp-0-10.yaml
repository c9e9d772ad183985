# dp-0-10: server 0:10 of DPillar(4,2).
fabric: { n: 4, k: 2 }
identity: { column: 0, row: "10" }
interfaces: { left: "eth0", right: "eth1" }
auth: { key_files: ["keys/fabric.key"] }
metrics: { listen: "10.77.0.3:7477" }
