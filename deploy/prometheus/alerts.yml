groups:
  - name: fogward-coordinator
    rules:
      - alert: FogwardCoordinatorDown
        expr: up{job="fogward-coordinator"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The coordinator at {{ $labels.instance }} does not answer. With none left, sites have no plan."

      - alert: FogwardNoPlan
        expr: max without (instance) (fogward_ready) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No coordinator has a plan with a node in it. Read its log, and the nodes'.

      - alert: FogwardStoreFailing
        expr: fogward_store_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The coordinator at {{ $labels.instance }} cannot use its state file, enrolled.toml or etcd."

      - alert: FogwardPlanNotInForce
        expr: fogward_plan_in_force == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Some flows of the plan are held back, and go to the cloud.

      - alert: FogwardPlanNotConverged
        expr: fogward_plan_converged == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Solves stop short of their tolerance. The plan is safe, but may be slower than the best.

      - alert: FogwardNodeOutOfPlan
        expr: fogward_node_planned == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} is enrolled but not in the plan."

      - alert: FogwardManyNodesOutOfPlan
        expr: avg without (node) (fogward_node_planned) < 0.5
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: More than half of the enrolled nodes are not in the plan.

      - alert: FogwardNodesFlapping
        expr: >-
          sum without (kind) (increase(fogward_events_total{kind=~"lost|slow"}[15m]))
          > clamp_min(sum without (state) (fogward_nodes), 5)
        labels: { severity: warning }
        annotations:
          summary: Nodes keep dropping out. Check the links, or raise drop_seconds and slow_seconds.

      # A series first appears with its first refusal, which increase() alone would not see.
      - alert: FogwardMessagesRefused
        expr: >-
          increase(fogward_refused_messages_total[10m]) > 0
          or (fogward_refused_messages_total unless last_over_time(fogward_refused_messages_total[1h] offset 10m))
        labels: { severity: warning }
        annotations:
          summary: "Messages from {{ $labels.node }} are refused: {{ $labels.reason }}."

      - alert: FogwardUnknownKey
        expr: increase(fogward_unknown_keys_total[2m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A daemon keeps dialling with a key that is not enrolled.

  # These have figures only in a sealed network, whose sites' own metrics may be out of reach.
  - name: fogward-sealed
    rules:
      - alert: FogwardNoSums
        expr: fogward_sum_age_seconds > 60
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The coordinator has no traffic or energy to show. A sum needs three sites that share masks.

      - alert: FogwardNetworkGetsErrors
        expr: fogward_sum_error_ratio > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the network's requests fail. Each owner can see their own."

      - alert: FogwardNetworkMissesDeadlines
        expr: fogward_sum_in_time_ratio < 0.95
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the network's requests are answered in time."

      - alert: FogwardSitesInTrouble
        expr: fogward_sum_troubled_sites > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Sites with failing requests, or a server that is down or ejected: {{ $value }}."

  - name: fogward-node
    rules:
      - alert: FogwardNodeDown
        expr: up{job="fogward-node"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The node at {{ $labels.instance }} does not answer."

      - alert: FogwardSiteStandsAlone
        expr: fogward_site_following_plan == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The node at {{ $labels.instance }} has no plan. It shares work by its neighbours' quotes alone."

      - alert: FogwardNodeStoreFailing
        expr: fogward_site_store_failing == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The node at {{ $labels.instance }} cannot write its state file, and may follow no plan."

      - alert: FogwardNoCoordinator
        expr: fogward_site_connected == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The node at {{ $labels.instance }} reaches no coordinator. Its log says why."

  - name: fogward-traffic
    rules:
      - alert: FogwardUsersGetErrors
        expr: >-
          sum without (destination, code) (rate(fogward_site_requests_total{code="5xx"}[5m]))
          / sum without (destination, code) (rate(fogward_site_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests for {{ $labels.service }} fail at {{ $labels.instance }}."

      - alert: FogwardDeadlinesMissed
        expr: >-
          sum without (outcome) (rate(fogward_site_deadlines_total{outcome="in_time"}[5m]))
          / sum without (outcome) (rate(fogward_site_deadlines_total[5m])) < 0.95
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            Only {{ $value | humanizePercentage }} of requests of {{ $labels.service }}/{{ $labels.class }}
            at {{ $labels.instance }} are answered in time.

      - alert: FogwardRequestsRefused
        expr: >-
          rate(fogward_site_refusals_total[5m]) / ignoring (cause) group_left
          sum without (destination, code) (rate(fogward_site_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of requests of {{ $labels.service }}/{{ $labels.class }}
            at {{ $labels.instance }} are refused. The cause is "{{ $labels.cause }}".

      - alert: FogwardDeadlineTooShort
        expr: fogward_site_too_slow_seconds > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: >-
            A request of {{ $labels.service }}/{{ $labels.class }} at {{ $labels.instance }} takes
            {{ $value | humanizeDuration }} even when idle, which is over its deadline_ms.

      # An observing site's prediction is of what it does not do. The 5 ms leave room for the proxy's own time.
      - alert: FogwardSlowerThanPredicted
        expr: >-
          sum without (destination) (rate(fogward_site_request_duration_seconds_sum{destination!="refused"}[5m]))
          / sum without (destination) (rate(fogward_site_request_duration_seconds_count{destination!="refused"}[5m]))
          > 2 * avg_over_time(fogward_site_predicted_seconds[5m]) + 0.005
          unless ignoring (service, class) fogward_site_observing == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: >-
            Users of {{ $labels.service }} at {{ $labels.instance }} wait over twice as long as predicted.
            Look for a stated rate that is wrong, or for bursts.

      - alert: FogwardServerEjected
        expr: fogward_site_destination_state{state="ejected"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The node at {{ $labels.instance }} has ejected {{ $labels.destination }}, whose requests were failing."

      # A proxy that does not answer shows every destination as down.
      - alert: FogwardNothingCanServe
        expr: >-
          max without (kind, destination, state) (fogward_site_destination_state{state=~"up|ejected"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "At {{ $labels.instance }} the proxy is down, or no server takes its requests."

      - alert: FogwardTargetUnreachable
        expr: fogward_target_state{state="unreachable"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The mean response is over target_mean_ms with every server awake. Raise it, or add capacity."

      - alert: FogwardCertificateExpiring
        expr: fogward_site_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "proxy.{{ $labels.key }} at {{ $labels.instance }} expires within two weeks. Replace the file."

      - alert: FogwardAccessLogLosesLines
        expr: increase(fogward_site_access_log_dropped_lines_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The access log at {{ $labels.instance }} is losing lines. Check its disk or its reader."

      - alert: FogwardMeterFailing
        expr: fogward_site_meter_failing == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The power meter at {{ $labels.instance }} is silent or wrong. `fogward check` there says why."

      - alert: FogwardEnergyNotStored
        expr: fogward_site_energy_store_failing == 1 or fogward_energy_store_failing == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The energy account at {{ $labels.instance }} cannot be stored. Its log says why."
