# dp-0-00: server 0:00 of DPillar(4,2).
fabric: { n: 4, k: 2, absent: ["1:10"] }
identity: { column: 0, row: "00" }
interfaces: { left: "eth0", right: "eth1" }
datapath: { kernel: tc }
auth: { key_files: ["keys/fabric.key"] }
metrics: { listen: "10.77.0.1:7477" }
