# dp-0-11: server 0:11 of DPillar(4,2).
fabric: { n: 4, k: 2, absent: ["1:10"] }
identity: { column: 0, row: "11" }
interfaces: { left: "eth0", right: "eth1" }
datapath: { kernel: tc }
auth: { key_files: ["keys/fabric.key"] }
metrics: { listen: "10.77.0.4:7477" }
