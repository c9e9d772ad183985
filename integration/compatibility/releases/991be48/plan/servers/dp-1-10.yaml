# dp-1-10: server 1:10 of DPillar(4,2).
fabric: { n: 4, k: 2 }
identity: { column: 1, row: "10" }
interfaces: { left: "eth0", right: "eth1" }
auth: { key_files: ["keys/fabric.key"] }
metrics: { listen: "10.77.0.7:7477" }
