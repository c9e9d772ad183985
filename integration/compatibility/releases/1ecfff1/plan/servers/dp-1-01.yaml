# dp-1-01: server 1:01 of DPillar(4,2).
fabric: { n: 4, k: 2, absent: ["1:10"] }
identity: { column: 1, row: "01" }
interfaces: { left: "eth0", right: "eth1" }
datapath: { kernel: tc }
auth: { key_files: ["keys/fabric.key"] }
metrics: { listen: "10.77.0.6:7477" }
