# The Ansible inventory of DPillar(4,2).
dpillar:
  vars:
    dpillar_key: "{{ inventory_dir }}/keys/fabric.key"
    dpillar_drop_in: "{{ inventory_dir }}/kernel-path.conf"
  children:
    dpillar_column_0:
      hosts:
        dp-0-00:
          dpillar_server: "0:00"
          dpillar_column: 0
          dpillar_row: "00"
          dpillar_ipv4: "10.77.0.1"
          dpillar_ipv6: "fd77::1"
          dpillar_config: "{{ inventory_dir }}/servers/dp-0-00.yaml"
        dp-0-01:
          dpillar_server: "0:01"
          dpillar_column: 0
          dpillar_row: "01"
          dpillar_ipv4: "10.77.0.2"
          dpillar_ipv6: "fd77::2"
          dpillar_config: "{{ inventory_dir }}/servers/dp-0-01.yaml"
        dp-0-10:
          dpillar_server: "0:10"
          dpillar_column: 0
          dpillar_row: "10"
          dpillar_ipv4: "10.77.0.3"
          dpillar_ipv6: "fd77::3"
          dpillar_config: "{{ inventory_dir }}/servers/dp-0-10.yaml"
        dp-0-11:
          dpillar_server: "0:11"
          dpillar_column: 0
          dpillar_row: "11"
          dpillar_ipv4: "10.77.0.4"
          dpillar_ipv6: "fd77::4"
          dpillar_config: "{{ inventory_dir }}/servers/dp-0-11.yaml"
    dpillar_column_1:
      hosts:
        dp-1-00:
          dpillar_server: "1:00"
          dpillar_column: 1
          dpillar_row: "00"
          dpillar_ipv4: "10.77.0.5"
          dpillar_ipv6: "fd77::5"
          dpillar_config: "{{ inventory_dir }}/servers/dp-1-00.yaml"
        dp-1-01:
          dpillar_server: "1:01"
          dpillar_column: 1
          dpillar_row: "01"
          dpillar_ipv4: "10.77.0.6"
          dpillar_ipv6: "fd77::6"
          dpillar_config: "{{ inventory_dir }}/servers/dp-1-01.yaml"
        dp-1-11:
          dpillar_server: "1:11"
          dpillar_column: 1
          dpillar_row: "11"
          dpillar_ipv4: "10.77.0.8"
          dpillar_ipv6: "fd77::8"
          dpillar_config: "{{ inventory_dir }}/servers/dp-1-11.yaml"
