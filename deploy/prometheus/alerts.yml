groups:
  - name: fogward-coordinator
    rules:
      - alert: FogwardCoordinatorDown
        expr: up{job="fogward-coordinator"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The coordinator does not answer, so sites may have stopped forwarding to each other.

      - alert: FogwardNoPlan
        expr: fogward_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The coordinator has made no plan since it started. Read the nodes' logs.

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
          summary: "The node at {{ $labels.instance }} has no plan, and uses only its own server and the cloud."
