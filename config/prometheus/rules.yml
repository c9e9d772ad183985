# Recording and alert rules. A job is a fabric. Each alert has its runbook entry in docs/reference/alerts.md.
#
# Every server sees a failure, so alerts are raised for a fabric or a switch, and name the servers in
# their text. `critical` means that servers are cut off, or that nobody could tell if they were.
groups:
  - name: dpillar-health
    rules:
      - record: job:dpillar_unreachable_servers:min
        expr: min by (job) (dpillar_unreachable_servers)

      # A server that is cut off has a view of its own. Believe those that reach the most.
      - record: job_kind:dpillar_faults:max
        expr: |
          max by (job, kind) (
            dpillar_faults and on (job, instance)
            (dpillar_unreachable_servers == on (job) group_left job:dpillar_unreachable_servers:min)
          )

      - record: port:dpillar_neighbors_missing:sum
        expr: |
          sum without (state) (dpillar_neighbors{state!="up"})
          * on (job, instance, port) group_left (switch, switch_port) dpillar_port_info

      - record: switch:dpillar_miswired:max
        expr: |
          max by (job, switch) (
            (dpillar_miswired + ignoring (state) dpillar_neighbors{state="duplicate"})
            * on (job, instance, port) group_left (switch) dpillar_port_info
          )

      - record: job:dpillar_failed_scrapes:sum
        expr: sum by (job) (1 - up{job=~"dpillar.*"})

      - alert: DPillarServersUnreachable
        expr: job:dpillar_unreachable_servers:min > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "No path leads to {{ $value }} server(s). `dpillar faults` names them."

      - alert: DPillarFault
        expr: job_kind:dpillar_faults:max{kind!="drained"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} {{ $labels.kind }} fault(s) in the fabric. `dpillar faults` names them."

      - alert: DPillarNeighborDown
        expr: |
          max by (job, switch) (port:dpillar_neighbors_missing:sum) > 0
          unless switch:dpillar_miswired:max > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A server on {{ $labels.switch }} is missing {{ $value }} neighbour(s)."

      - alert: DPillarMiswired
        expr: switch:dpillar_miswired:max > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A server that belongs on {{ $labels.switch }} hears a NIC that does not belong there."

      - alert: DPillarLossyCable
        expr: |
          max by (job, server, port, switch, switch_port) (
            (dpillar_cable_loss_ratio > 0)
            * on (job, instance, port) group_left (switch, switch_port) dpillar_port_info
          )
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: >-
            The {{ $labels.port }} cable of {{ $labels.server }}, to {{ $labels.switch }} port
            {{ $labels.switch_port }}, loses {{ $value | humanizePercentage }} of frames.

      # The median leaves out the odd answer that waited for a CPU. The limit is that on hop latency.
      - alert: DPillarRoundTripHigh
        expr: |
          max by (job, switch) (
            (quantile_over_time(0.5, dpillar_link_round_trip_seconds[5m]) > 0.025)
            * on (job, instance, port) group_left (switch) dpillar_port_info
          )
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A round trip across {{ $labels.switch }} takes {{ $value | humanizeDuration }}."

      # Scrapes that found new losses, since a switch that fails once causes many losses at a time.
      - alert: DPillarNeighborFlapping
        expr: |
          max by (job, switch) (
            changes(dpillar_neighbor_losses_total[15m])
            * on (job, instance, port) group_left (switch) dpillar_port_info
          ) >= 4
        labels: { severity: warning }
        annotations:
          summary: "Neighbours on {{ $labels.switch }} were lost {{ $value }} times in 15 minutes."

      - alert: DPillarLeftDrained
        expr: job_kind:dpillar_faults:max{kind="drained"} > 0
        for: 2h
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} server(s) still drained after two hours. `dpillar faults` names them."

      - alert: DPillarManyDaemonsDown
        expr: |
          job:dpillar_failed_scrapes:sum > 3
          or job:dpillar_failed_scrapes:sum == count by (job) (up)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} daemon(s) do not answer Prometheus."

      - alert: DPillarDaemonDown
        expr: |
          up{job=~"dpillar.*"} == 0
          unless on (job) ALERTS{alertname="DPillarManyDaemonsDown"}
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The daemon of {{ $labels.server }} does not answer at {{ $labels.instance }}."

      - alert: DPillarNoTargets
        expr: absent(up{job=~"dpillar.*"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus knows of no daemon to scrape."

  # Each alert counts the servers that are affected, and names five at most.
  - name: dpillar-servers
    rules:
      - record: instance:dpillar_hop_duration_seconds:p99_5m
        expr: histogram_quantile(0.99, rate(dpillar_hop_duration_seconds_bucket[5m]))

      - record: instance:dpillar_queue_fill:avg5m
        expr: max without (port) (avg_over_time(dpillar_queue_depth[5m]) / dpillar_queue_capacity)

      - record: instance_reason:dpillar_drops:rate5m
        expr: rate(dpillar_drops_total[5m]) > 0

      # The floor of 1,000 packets a second keeps a few drops on an idle server from looking like many.
      - record: instance_reason:dpillar_drops:ratio5m
        expr: |
          instance_reason:dpillar_drops:rate5m / ignoring (reason) group_left
          clamp_min(sum without (path) (rate(dpillar_packets_total[5m])), 1000)

      - record: instance:dpillar_stalls:increase15m
        expr: increase(dpillar_stalls_total[15m])

      - record: instance:dpillar_log_lines_lost:increase15m
        expr: increase(dpillar_log_lines_lost_total[15m])

      # Those that no other alert explains.
      - record: instance:dpillar_problems:unexplained
        expr: |
          dpillar_problems > 0
          unless on (job, instance) (
            dpillar_neighbors{state!="up"} > 0 or dpillar_miswired > 0 or dpillar_reload_failed > 0
            or dpillar_hidden_servers > 0 or dpillar_netlink_stalled > 0
            or dpillar_servers_disagree > 0 or dpillar_announcements_refused > 0
            or dpillar_cable_loss_ratio > 0
            or instance_reason:dpillar_drops:rate5m{reason="unauthenticated"}
          )

      - alert: DPillarDrops
        expr: |
          count by (job, reason) (
            instance_reason:dpillar_drops:ratio5m{reason!~"unreachable|not_unicast|no_lane|unauthenticated|replayed"} > 0.01
          )
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) drop over 1% of their packets, as {{ $labels.reason }}."
          servers: >-
            {{ range printf "topk(5, instance_reason:dpillar_drops:ratio5m{job=%q,reason=%q} > 0.01)" $labels.job $labels.reason
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarQueueFilling
        expr: count by (job) (instance:dpillar_queue_fill:avg5m > 0.5)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "An egress queue stays over half full on {{ $value }} server(s)."
          servers: >-
            {{ range printf "topk(5, instance:dpillar_queue_fill:avg5m{job=%q} > 0.5)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      # Five times the delay that CoDel aims for, so that a link kept busy by TCP raises nothing.
      - alert: DPillarHopLatencyHigh
        expr: count by (job) (instance:dpillar_hop_duration_seconds:p99_5m > 0.025)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "One packet in 100 spends over 25 ms in {{ $value }} server(s)."
          servers: >-
            {{ range printf "topk(5, instance:dpillar_hop_duration_seconds:p99_5m{job=%q} > 0.025)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarStalls
        expr: count by (job) (instance:dpillar_stalls:increase15m >= 3)
        labels: { severity: warning }
        annotations:
          summary: "The daemon is repeatedly left without CPU time on {{ $value }} server(s)."
          servers: >-
            {{ range printf "topk(5, instance:dpillar_stalls:increase15m{job=%q} >= 3)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarFramesRejected
        expr: count by (job, reason) (instance_reason:dpillar_drops:rate5m{reason=~"unauthenticated|replayed"} > 1)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) keep receiving {{ $labels.reason }} control frames."
          servers: >-
            {{ range printf "topk(5, instance_reason:dpillar_drops:rate5m{job=%q,reason=%q} > 1)" $labels.job $labels.reason
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarReloadFailed
        expr: count by (job) (dpillar_reload_failed > 0)
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) have a bad configuration file, and would not start again."
          servers: >-
            {{ range printf "topk(5, dpillar_reload_failed{job=%q} > 0)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      # A large rack takes a while to reload.
      - alert: DPillarServersDisagree
        expr: count by (job) (dpillar_servers_disagree > 0)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) see a disagreement on which servers exist. `dpillar status` names it."

      - alert: DPillarRouteWithoutHolder
        expr: max by (job) (dpillar_routes_without_holder{source="configured"} > 0)
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No holder of {{ $value }} configured prefix(es) can be reached. `dpillar routes` names them."

      - alert: DPillarAnnouncementsRefused
        expr: count by (job, reason) (dpillar_announcements_refused > 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) refuse announcements as {{ $labels.reason }}. `dpillar status` there names them."
          servers: >-
            {{ range printf "topk(5, dpillar_announcements_refused{job=%q, reason=%q} > 0)" $labels.job $labels.reason
            | query }}[{{ .Labels.server }}]{{ end }}

      # A scrape can fall in a moment when the flapping prefix is away, and so is not held back.
      - alert: DPillarPrefixFlapping
        expr: count by (job) (max_over_time(dpillar_announcements_damped[2m]) > 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) hold back a prefix that keeps coming and going."
          servers: >-
            {{ range printf "topk(5, max_over_time(dpillar_announcements_damped{job=%q}[2m]) > 0)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarKernelFallback
        expr: count by (job) (dpillar_kernel_fallback > 0)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) cannot forward as datapath.kernel asks. `dpillar status` there says why."
          servers: >-
            {{ range printf "topk(5, dpillar_kernel_fallback{job=%q} > 0)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      # A link that has lost folded data tries again from time to time, which the window covers.
      - alert: DPillarLinksNotFolded
        expr: |
          count by (job, state) (sum without (port) (
            max_over_time(dpillar_link_folding{state=~"nic|shared_address|not_crossing|data_lost"}[2m])
          ) > 0)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) have links that are slow, since they do not fold: {{ $labels.state }}. `dpillar status` there gives the cure."
          servers: >-
            {{ range printf "topk(5, sum without (port) (max_over_time(dpillar_link_folding{job=%q, state=%q}[2m])) > 0)" $labels.job $labels.state
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarFabricHidden
        expr: count by (job) (dpillar_hidden_servers > 0)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "A route or rule on {{ $value }} server(s) keeps their programs from reaching other servers."
          servers: >-
            {{ range printf "topk(5, dpillar_hidden_servers{job=%q} > 0)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarNetlinkStalled
        expr: count by (job) (dpillar_netlink_stalled > 0)
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The kernel does not answer about network devices on {{ $value }} server(s)."
          servers: >-
            {{ range printf "topk(5, dpillar_netlink_stalled{job=%q} > 0)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarLogLinesLost
        expr: count by (job) (instance:dpillar_log_lines_lost:increase15m > 0)
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} server(s) lose lines of the daemon's log."
          servers: >-
            {{ range printf "topk(5, instance:dpillar_log_lines_lost:increase15m{job=%q} > 0)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarServerProblem
        expr: count by (job) (instance:dpillar_problems:unexplained)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "`dpillar status` names a problem on {{ $value }} server(s)."
          servers: >-
            {{ range printf "topk(5, instance:dpillar_problems:unexplained{job=%q})" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}

      - alert: DPillarUnsigned
        expr: count by (job) (dpillar_authenticated == 0)
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} server(s) accept control frames from anybody on their switches."
          servers: >-
            {{ range printf "topk(5, dpillar_authenticated{job=%q} == 0)" $labels.job
            | query }}[{{ .Labels.server }}]{{ end }}
