# dp-0-01: server 0:01 of DPillar(4,2).
fabric: { n: 4, k: 2, absent: ["1:10"] }
identity: { column: 0, row: "01" }
interfaces: { left: "eth0", right: "eth1" }
datapath: { kernel: tc }
auth: { key_files: ["keys/fabric.key"] }
metrics: { listen: "10.77.0.2:7477" }
