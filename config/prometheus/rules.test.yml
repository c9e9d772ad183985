# promtool test rules rules.test.yml
#
# A series has one value a minute. `firing` counts all alerts, so that none fires unnoticed.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a dead server pages once, however many see it
    interval: 1m
    input_series:
      - { series: 'up{job="dpillar", instance="a", server="0:00"}', values: 1x20 }
      - { series: 'up{job="dpillar", instance="b", server="0:01"}', values: 1x20 }
      - { series: 'up{job="dpillar", instance="c", server="1:00"}', values: 0x9 1x10 }
      - { series: 'dpillar_unreachable_servers{job="dpillar", instance="a"}', values: 1x9 0x10 }
      - { series: 'dpillar_unreachable_servers{job="dpillar", instance="b"}', values: 1x9 0x10 }
      - { series: 'dpillar_faults{job="dpillar", instance="a", kind="server"}', values: 1x9 0x10 }
      - { series: 'dpillar_faults{job="dpillar", instance="b", kind="server"}', values: 1x9 0x10 }
      - { series: 'dpillar_neighbors{job="dpillar", instance="a", port="right", state="down"}', values: 1x9 0x10 }
      - { series: 'dpillar_neighbors{job="dpillar", instance="b", port="right", state="down"}', values: 1x9 0x10 }
      - { series: 'dpillar_port_info{job="dpillar", instance="a", port="right", switch="sw0:0"}', values: 1x20 }
      - { series: 'dpillar_port_info{job="dpillar", instance="b", port="right", switch="sw0:0"}', values: 1x20 }
      - { series: 'dpillar_problems{job="dpillar", instance="a"}', values: 1x9 0x10 }
      - { series: 'dpillar_neighbor_losses_total{job="dpillar", instance="a", port="right"}', values: 0 7x19 }
    promql_expr_test:
      - { eval_time: 0m, expr: &firing 'count(ALERTS{alertstate="firing"})' }
      - { eval_time: 9m, expr: *firing, exp_samples: [{ value: 4 }] }
      - { eval_time: 9m, expr: 'count(ALERTS{severity="critical"})', exp_samples: [{ value: 1 }] }
      - { eval_time: 10m, expr: *firing }
    alert_rule_test:
      - eval_time: 2m
        alertname: DPillarServersUnreachable
        exp_alerts:
          - exp_labels: &critical { job: dpillar, severity: critical }
            exp_annotations: { summary: "No path leads to 1 server(s). `dpillar faults` names them." }
      - eval_time: 1m
        alertname: DPillarFault
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, kind: server }
            exp_annotations: { summary: "1 server fault(s) in the fabric. `dpillar faults` names them." }
      - eval_time: 1m
        alertname: DPillarNeighborDown
        exp_alerts:
          - exp_labels: &switch { job: dpillar, severity: warning, switch: "sw0:0" }
            exp_annotations: { summary: "A server on sw0:0 is missing 1 neighbour(s)." }
      - eval_time: 2m
        alertname: DPillarDaemonDown
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, instance: c, server: "1:00" }
            exp_annotations: { summary: "The daemon of 1:00 does not answer at c." }

  - name: a server that is cut off does not speak for the fabric, nor one fabric for another
    interval: 1m
    input_series:
      - { series: 'dpillar_unreachable_servers{job="dpillar", instance="a"}', values: 1x5 }
      - { series: 'dpillar_unreachable_servers{job="dpillar", instance="b"}', values: 23x5 }
      - { series: 'dpillar_unreachable_servers{job="dpillar-2", instance="a"}', values: 0x5 }
      - { series: 'dpillar_faults{job="dpillar", instance="a", kind="switch"}', values: 0x5 }
      - { series: 'dpillar_faults{job="dpillar", instance="b", kind="switch"}', values: 2x5 }
    promql_expr_test:
      - eval_time: 3m
        expr: sum by (alertname, job) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="DPillarServersUnreachable", job="dpillar"}', value: 1 }]

  - name: many daemons that do not answer are one alert
    interval: 1m
    input_series:
      - { series: 'up{job="dpillar", instance="a"}', values: 1x9 }
      - { series: 'up{job="dpillar", instance="b"}', values: 0x9 }
      - { series: 'up{job="dpillar", instance="c"}', values: 0x9 }
      - { series: 'up{job="dpillar", instance="d"}', values: 0x9 }
      - { series: 'up{job="dpillar", instance="e"}', values: 0x9 }
      - { series: 'up{job="dpillar-2", instance="f"}', values: 0x9 }
      - { series: 'up{job="node", instance="g"}', values: 0x9 }
    promql_expr_test:
      - { eval_time: 9m, expr: *firing, exp_samples: [{ value: 2 }] }
    alert_rule_test:
      - eval_time: 2m
        alertname: DPillarManyDaemonsDown
        exp_alerts:
          - exp_labels: *critical
            exp_annotations: { summary: "4 daemon(s) do not answer Prometheus." }
          - exp_labels: { job: dpillar-2, severity: critical }
            exp_annotations: { summary: "1 daemon(s) do not answer Prometheus." }

  - name: no targets
    interval: 1m
    input_series:
      - { series: 'up{job="node", instance="a"}', values: 1x9 }
    alert_rule_test:
      - eval_time: 5m
        alertname: DPillarNoTargets
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "Prometheus knows of no daemon to scrape." }

  - name: miswiring, and then a shared identity, explain a missing neighbour
    interval: 1m
    input_series:
      - &up { series: 'up{job="dpillar", instance="a"}', values: 1x130 }
      - &port { series: 'dpillar_port_info{job="dpillar", instance="a", port="left", switch="sw0:0"}', values: 1x20 }
      - { series: 'dpillar_miswired{job="dpillar", instance="a", port="left"}', values: 1x4 0x4 }
      - { series: 'dpillar_neighbors{job="dpillar", instance="a", port="left", state="down"}', values: 1x9 }
      - { series: 'dpillar_neighbors{job="dpillar", instance="a", port="left", state="duplicate"}', values: 0x4 1x4 }
    promql_expr_test:
      - { eval_time: 4m, expr: *firing, exp_samples: [{ value: 1 }] }
      - { eval_time: 9m, expr: *firing, exp_samples: [{ value: 1 }] }
    alert_rule_test:
      - eval_time: 9m
        alertname: DPillarMiswired
        exp_alerts:
          - exp_labels: *switch
            exp_annotations: { summary: "A server that belongs on sw0:0 hears a NIC that does not belong there." }

  - name: a lossy cable is named once, and explains its server's problem
    interval: 1m
    input_series:
      - *up
      - series: 'dpillar_port_info{job="dpillar", instance="a", port="left", switch="sw0:0", switch_port="3"}'
        values: 1x20
      - series: 'dpillar_cable_loss_ratio{job="dpillar", instance="a", server="1:00", port="left", direction="rx"}'
        values: 0x4 0.03x15
      - series: 'dpillar_cable_loss_ratio{job="dpillar", instance="a", server="1:00", port="left", direction="tx"}'
        values: 0x4 0.01x15
      - { series: 'dpillar_problems{job="dpillar", instance="a"}', values: 0x4 1x15 }
    promql_expr_test:
      - { eval_time: 15m, expr: *firing, exp_samples: [{ value: 1 }] }
    alert_rule_test:
      - { eval_time: 4m, alertname: DPillarLossyCable }
      - eval_time: 15m
        alertname: DPillarLossyCable
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, server: "1:00", port: left, switch: "sw0:0", switch_port: "3" }
            exp_annotations: { summary: "The left cable of 1:00, to sw0:0 port 3, loses 3% of frames." }

  - name: a link that keeps failing
    interval: 1m
    input_series:
      - *up
      - *port
      - { series: 'dpillar_neighbor_losses_total{job="dpillar", instance="a", port="left"}', values: 0+3x9 }
    alert_rule_test:
      - { eval_time: 3m, alertname: DPillarNeighborFlapping }
      - eval_time: 4m
        alertname: DPillarNeighborFlapping
        exp_alerts:
          - exp_labels: *switch
            exp_annotations: { summary: "Neighbours on sw0:0 were lost 4 times in 15 minutes." }

  - name: a drain and a missing key are only reminders
    interval: 1m
    input_series:
      - *up
      - { series: 'dpillar_unreachable_servers{job="dpillar", instance="a"}', values: 0x130 }
      - { series: 'dpillar_faults{job="dpillar", instance="a", kind="drained"}', values: 1x130 }
      - { series: 'dpillar_authenticated{job="dpillar", instance="a", server="0:00"}', values: 0x130 }
    promql_expr_test:
      - { eval_time: 59m, expr: *firing }
      - { eval_time: 2h, expr: *firing, exp_samples: [{ value: 2 }] }
    alert_rule_test:
      - eval_time: 2h
        alertname: DPillarLeftDrained
        exp_alerts:
          - exp_labels: { job: dpillar, severity: info, kind: drained }
            exp_annotations: { summary: "1 server(s) still drained after two hours. `dpillar faults` names them." }
      - eval_time: 1h
        alertname: DPillarUnsigned
        exp_alerts:
          - exp_labels: { job: dpillar, severity: info }
            exp_annotations:
              summary: "1 server(s) accept control frames from anybody on their switches."
              servers: "[0:00]"

  - name: two servers are overloaded; one is merely busy, and one idle
    interval: 1m
    input_series:
      - *up
      - { series: 'dpillar_packets_total{job="dpillar", server="0:00", path="forwarded"}', values: 0+600000x20 }
      - { series: 'dpillar_packets_total{job="dpillar", server="0:01", path="forwarded"}', values: 0+600000x20 }
      - { series: 'dpillar_packets_total{job="dpillar", server="1:00", path="forwarded"}', values: 0+600000x20 }
      - { series: 'dpillar_packets_total{job="dpillar", server="1:01", path="forwarded"}', values: 0x20 }
      - { series: 'dpillar_drops_total{job="dpillar", server="0:00", reason="queue_full"}', values: 0+12000x20 }
      - { series: 'dpillar_drops_total{job="dpillar", server="0:01", reason="queue_full"}', values: 0+60000x20 }
      - { series: 'dpillar_drops_total{job="dpillar", server="1:00", reason="queue_delay"}', values: 0+3000x20 }
      - { series: 'dpillar_drops_total{job="dpillar", server="1:00", reason="unreachable"}', values: 0+60000x20 }
      - { series: 'dpillar_drops_total{job="dpillar", server="1:01", reason="no_route"}', values: 0+60x20 }
      - { series: 'dpillar_queue_depth{job="dpillar", server="0:00", port="left"}', values: 900x20 }
      - { series: 'dpillar_queue_depth{job="dpillar", server="1:00", port="left"}', values: 10x5 1024 10x13 }
      - { series: 'dpillar_queue_capacity{job="dpillar", server="0:00", port="left"}', values: 1024x20 }
      - { series: 'dpillar_queue_capacity{job="dpillar", server="1:00", port="left"}', values: 1024x20 }
      - { series: 'dpillar_hop_duration_seconds_bucket{job="dpillar", server="0:00", le="0.01"}', values: 0+90x20 }
      - { series: 'dpillar_hop_duration_seconds_bucket{job="dpillar", server="0:00", le="0.1"}', values: 0+100x20 }
      - { series: 'dpillar_hop_duration_seconds_bucket{job="dpillar", server="0:00", le="+Inf"}', values: 0+100x20 }
      - { series: 'dpillar_hop_duration_seconds_bucket{job="dpillar", server="1:00", le="0.01"}', values: 0+100x20 }
      - { series: 'dpillar_hop_duration_seconds_bucket{job="dpillar", server="1:00", le="+Inf"}', values: 0+100x20 }
      - { series: 'dpillar_hop_duration_seconds_bucket{job="dpillar", server="1:01", le="0.01"}', values: 0x20 }
      - { series: 'dpillar_hop_duration_seconds_bucket{job="dpillar", server="1:01", le="+Inf"}', values: 0x20 }
    promql_expr_test:
      - { eval_time: 4m, expr: *firing }
      - { eval_time: 20m, expr: *firing, exp_samples: [{ value: 3 }] }
    alert_rule_test:
      - eval_time: 20m
        alertname: DPillarDrops
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, reason: queue_full }
            exp_annotations:
              summary: "2 server(s) drop over 1% of their packets, as queue_full."
              servers: "[0:01][0:00]"
      - eval_time: 7m
        alertname: DPillarQueueFilling
        exp_alerts:
          - exp_labels: &warning { job: dpillar, severity: warning }
            exp_annotations: { summary: "An egress queue stays over half full on 1 server(s).", servers: "[0:00]" }
      - eval_time: 20m
        alertname: DPillarHopLatencyHigh
        exp_alerts:
          - exp_labels: *warning
            exp_annotations: { summary: "One packet in 100 spends over 25 ms in 1 server(s).", servers: "[0:00]" }

  - name: a standing queue raises one alert for its switch, and a late answer none
    interval: 1m
    input_series:
      - *up
      - *port
      - { series: 'dpillar_port_info{job="dpillar", instance="a", port="right", switch="sw1:0"}', values: 1x20 }
      - { series: 'dpillar_link_round_trip_seconds{job="dpillar", instance="a", port="left", neighbor="0:01"}', values: 0.041x20 }
      - { series: 'dpillar_link_round_trip_seconds{job="dpillar", instance="a", port="left", neighbor="1:00"}', values: 0.03x20 }
      - series: 'dpillar_link_round_trip_seconds{job="dpillar", instance="a", port="right", neighbor="1:10"}'
        values: 0.001x3 0.9 0.001x3 0.9 0.001x3 0.9 0.001x3 0.9
    promql_expr_test:
      - { eval_time: 9m, expr: *firing }
      - { eval_time: 19m, expr: *firing, exp_samples: [{ value: 1 }] }
    alert_rule_test:
      - eval_time: 19m
        alertname: DPillarRoundTripHigh
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, switch: "sw0:0" }
            exp_annotations: { summary: "A round trip across sw0:0 takes 41ms." }

  - name: each server's own trouble raises one alert
    interval: 1m
    input_series:
      - *up
      - { series: 'dpillar_stalls_total{job="dpillar", server="0:00"}', values: 0+1x15 }
      - { series: 'dpillar_stalls_total{job="dpillar", server="0:01"}', values: 0x5 1x9 }
      - { series: 'dpillar_reload_failed{job="dpillar", instance="b", server="0:01"}', values: 1x15 }
      - { series: 'dpillar_problems{job="dpillar", instance="b", server="0:01"}', values: 1x15 }
      - { series: 'dpillar_drops_total{job="dpillar", instance="c", server="1:00", reason="unauthenticated"}', values: 0+600x15 }
      - { series: 'dpillar_problems{job="dpillar", instance="c", server="1:00"}', values: 1x15 }
      - { series: 'dpillar_problems{job="dpillar", instance="d", server="1:01"}', values: 1x15 }
      - { series: 'dpillar_kernel_fallback{job="dpillar", instance="e", server="1:10"}', values: 1x15 }
    promql_expr_test:
      - { eval_time: 15m, expr: *firing, exp_samples: [{ value: 5 }] }
    alert_rule_test:
      - eval_time: 15m
        alertname: DPillarStalls
        exp_alerts:
          - exp_labels: *warning
            exp_annotations:
              summary: "The daemon is repeatedly left without CPU time on 1 server(s)."
              servers: "[0:00]"
      - eval_time: 1m
        alertname: DPillarReloadFailed
        exp_alerts:
          - exp_labels: *warning
            exp_annotations:
              summary: "1 server(s) have a bad configuration file, and would not start again."
              servers: "[0:01]"
      - eval_time: 15m
        alertname: DPillarFramesRejected
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, reason: unauthenticated }
            exp_annotations: { summary: "1 server(s) keep receiving unauthenticated control frames.", servers: "[1:00]" }
      - eval_time: 5m
        alertname: DPillarKernelFallback
        exp_alerts:
          - exp_labels: *warning
            exp_annotations:
              summary: "1 server(s) cannot forward as datapath.kernel asks. `dpillar status` there says why."
              servers: "[1:10]"
      - eval_time: 15m
        alertname: DPillarServerProblem
        exp_alerts:
          - exp_labels: *warning
            exp_annotations: { summary: "`dpillar status` names a problem on 1 server(s).", servers: "[1:01]" }

  - name: so does each trouble of its host
    interval: 1m
    input_series:
      - *up
      - { series: 'dpillar_hidden_servers{job="dpillar", instance="a", server="0:00"}', values: 7x15 }
      - { series: 'dpillar_problems{job="dpillar", instance="a", server="0:00"}', values: 1x15 }
      - { series: 'dpillar_netlink_stalled{job="dpillar", instance="b", server="0:01"}', values: 1x15 }
      - { series: 'dpillar_problems{job="dpillar", instance="b", server="0:01"}', values: 1x15 }
      - { series: 'dpillar_log_lines_lost_total{job="dpillar", instance="c", server="1:00"}', values: 0+2x15 }
      - { series: 'dpillar_log_lines_lost_total{job="dpillar", instance="d", server="1:01"}', values: 9x15 }
    promql_expr_test:
      - { eval_time: 15m, expr: *firing, exp_samples: [{ value: 3 }] }
    alert_rule_test:
      - eval_time: 2m
        alertname: DPillarFabricHidden
        exp_alerts:
          - exp_labels: { job: dpillar, severity: critical }
            exp_annotations:
              summary: "A route or rule on 1 server(s) keeps their programs from reaching other servers."
              servers: "[0:00]"
      - eval_time: 1m
        alertname: DPillarNetlinkStalled
        exp_alerts:
          - exp_labels: *warning
            exp_annotations:
              summary: "The kernel does not answer about network devices on 1 server(s)."
              servers: "[0:01]"
      - eval_time: 15m
        alertname: DPillarLogLinesLost
        exp_alerts:
          - exp_labels: *warning
            exp_annotations: { summary: "1 server(s) lose lines of the daemon's log.", servers: "[1:00]" }

  - name: links that do not fold are an alert only where an operator must act
    interval: 1m
    input_series:
      - *up
      - { series: 'dpillar_link_folding{job="dpillar", instance="a", server="0:00", port="left", state="data_lost"}', values: 3x4 0 3x9 }
      - { series: 'dpillar_link_folding{job="dpillar", instance="a", server="0:00", port="right", state="data_lost"}', values: 1x4 0 1x9 }
      - { series: 'dpillar_link_folding{job="dpillar", instance="b", server="0:01", port="left", state="not_crossing"}', values: 3x2 0x12 }
      - { series: 'dpillar_link_folding{job="dpillar", instance="c", server="1:00", port="left", state="turned_off"}', values: 3x15 }
      - { series: 'dpillar_link_folding{job="dpillar", instance="d", server="1:01", port="left", state="not_asked"}', values: 1x15 }
      - { series: 'dpillar_link_folding{job="dpillar", instance="d", server="1:01", port="left", state="routes_differ"}', values: 2x15 }
    promql_expr_test:
      - { eval_time: 9m, expr: *firing, exp_samples: [] }
      - { eval_time: 15m, expr: *firing, exp_samples: [{ value: 1 }] }
    alert_rule_test:
      - eval_time: 10m
        alertname: DPillarLinksNotFolded
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, state: data_lost }
            exp_annotations:
              summary: "1 server(s) have links that are slow, since they do not fold: data_lost. `dpillar status` there gives the cure."
              servers: "[0:00]"

  - name: a disagreement on the number of servers is one alert, once it outlasts a rollout
    interval: 1m
    input_series:
      - { series: 'up{job="dpillar", instance="a", server="0:00"}', values: 1x35 }
      - { series: 'dpillar_problems{job="dpillar", instance="a", server="0:00"}', values: 1x35 }
      - { series: 'dpillar_servers_disagree{job="dpillar", instance="a", server="0:00"}', values: 1x35 }
      - { series: 'dpillar_servers_disagree{job="dpillar", instance="b", server="0:01"}', values: 1x35 }
    promql_expr_test:
      - { eval_time: 29m, expr: *firing, exp_samples: [] }
      - { eval_time: 35m, expr: *firing, exp_samples: [{ value: 1 }] }
    alert_rule_test:
      - eval_time: 30m
        alertname: DPillarServersDisagree
        exp_alerts:
          - exp_labels: *warning
            exp_annotations:
              summary: "2 server(s) see a disagreement on which servers exist. `dpillar status` names it."

  - name: a lost gateway pages, and refused or flapping announcements warn
    interval: 1m
    input_series:
      - { series: 'up{job="dpillar", instance="a", server="0:00"}', values: 1x10 }
      - { series: 'dpillar_routes_without_holder{job="dpillar", instance="a", source="configured"}', values: 0 2x9 }
      - { series: 'dpillar_routes_without_holder{job="dpillar", instance="b", source="configured"}', values: 0 2x9 }
      - { series: 'dpillar_routes_without_holder{job="dpillar", instance="a", source="announced"}', values: 9x10 }
      - series: 'dpillar_announcements_refused{job="dpillar", instance="a", server="0:00", reason="server_limit"}'
        values: 5x10
      - { series: 'dpillar_problems{job="dpillar", instance="a", server="0:00"}', values: 1x10 }
      - { series: 'dpillar_announcements_damped{job="dpillar", instance="b", server="0:01"}', values: 1 0 1 0 1 0 1 0 1 0 1 }
    promql_expr_test:
      - { eval_time: 1m, expr: *firing, exp_samples: [] }
      - { eval_time: 10m, expr: *firing, exp_samples: [{ value: 3 }] }
    alert_rule_test:
      - eval_time: 2m
        alertname: DPillarRouteWithoutHolder
        exp_alerts:
          - exp_labels: { job: dpillar, severity: critical }
            exp_annotations:
              summary: "No holder of 2 configured prefix(es) can be reached. `dpillar routes` names them."
      - eval_time: 5m
        alertname: DPillarAnnouncementsRefused
        exp_alerts:
          - exp_labels: { job: dpillar, severity: warning, reason: server_limit }
            exp_annotations:
              summary: "1 server(s) refuse announcements as server_limit. `dpillar status` there names them."
              servers: "[0:00]"
      - eval_time: 5m
        alertname: DPillarPrefixFlapping
        exp_alerts:
          - exp_labels: *warning
            exp_annotations:
              summary: "1 server(s) hold back a prefix that keeps coming and going."
              servers: "[0:01]"
