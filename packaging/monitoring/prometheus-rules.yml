# Memdeck's alert rules. Name this file under `rule_files` in prometheus.yml.
groups:
  # From the control server's /metrics.
  - name: memdeck
    rules:
      - alert: MemdeckMetricsMissing
        expr: absent(memdeck_console_up)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Memdeck gives no metrics. Its control servers or Postgres are down, or the token is refused.

      - alert: MemdeckControlServerDown
        expr: memdeck_console_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The control server on {{ $labels.host }} is down, or cannot reach Postgres.

      - alert: MemdeckDiskNearlyFull
        expr: |-
          memdeck_console_disk_free_bytes / memdeck_console_disk_size_bytes < 0.1
          and memdeck_console_disk_free_bytes < 5e9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The disk of the control server on {{ $labels.host }} is nearly full.

      - alert: MemdeckWorkerFailing
        expr: sum without (state) (memdeck_worker_state{state=~"failing|stalled"}) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The worker {{ $labels.worker }} is failing or stalled. The console's System page has its error.

      - alert: MemdeckNodeDown
        expr: memcached_up == 0 and memdeck_node_maintenance == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The node {{ $labels.node }} does not answer.

      - alert: MemdeckNodeRejectsConnections
        expr: rate(memcached_connections_rejected_total[2m]) > 0 and memdeck_node_maintenance == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The node {{ $labels.node }} is at its connection limit.

      - alert: MemdeckNodeSlow
        expr: histogram_quantile(0.99, rate(memdeck_node_latency_seconds_bucket[2m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The node {{ $labels.node }} takes over 100 ms at p99.

      - alert: MemdeckHostOffline
        expr: memdeck_host_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The agent of {{ $labels.host }} is out of contact.

      - alert: MemdeckHostOvercommitted
        expr: memdeck_host_memory_promised_bytes / memdeck_host_memory_bytes > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The nodes on {{ $labels.host }} may take more memory than it has.

      - alert: MemdeckBucketErrors
        expr: rate(memdeck_bucket_errors_total[2m]) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: More than one request a second to the bucket {{ $labels.bucket }} fails.

      - alert: MemdeckBucketAtLimit
        expr: rate(memdeck_bucket_refused_total{cause!="mode"}[2m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The bucket {{ $labels.bucket }} refuses requests, at its limit on {{ $labels.cause }}.

      - alert: MemdeckHitRatioLow
        expr: |-
          sum without (status) (rate(memdeck_bucket_gets_total{status="hit"}[5m]))
            / sum without (status) (rate(memdeck_bucket_gets_total[5m])) < 0.5
          and sum without (status) (rate(memdeck_bucket_gets_total[5m])) > 1
        for: 15m
        labels: { severity: info }
        annotations:
          summary: Most gets of the bucket {{ $labels.bucket }} miss. The console's Explain says why.

      - alert: MemdeckGatewayOutOfContact
        expr: memdeck_gateway_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The gateway {{ $labels.gateway }} is out of contact. It may serve stale values, and it holds up moves.

      - alert: MemdeckGatewayInTrouble
        expr: memdeck_gateway_problems > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The gateway {{ $labels.gateway }} reports a problem. The console's Gateways page names it.

      - alert: MemdeckGatewayBuffersFull
        expr: memdeck_gateway_buffer_bytes / memdeck_gateway_buffer_limit_bytes > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Slow clients fill the buffers of the gateway {{ $labels.gateway }}.

  # From standalone gateways' admin ports, which also answer while the control server is down.
  - name: memdeck-gateway
    rules:
      - alert: MemdeckGatewayDown
        expr: up{job="memdeck-gateway"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The gateway at {{ $labels.instance }} does not answer on its admin port.

      - alert: MemdeckGatewayNotReady
        expr: memdeck_gateway_local_ready == 0 and memdeck_gateway_local_draining == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The gateway at {{ $labels.instance }} is not ready. Its /readyz says why.

      - alert: MemdeckGatewayCutOff
        expr: memdeck_gateway_local_in_contact == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The gateway at {{ $labels.instance }} does not hear from the control server.

      - alert: MemdeckGatewayCannotReachNodes
        expr: memdeck_gateway_local_nodes_reachable / memdeck_gateway_local_nodes < 0.5
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The gateway at {{ $labels.instance }} reaches less than half of the nodes.

      - alert: MemdeckGatewayErrors
        expr: rate(memdeck_gateway_local_errors_total[2m]) > 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: More than one request a second fails at the gateway {{ $labels.instance }}.

      - alert: MemdeckGatewayNearConnectionLimit
        expr: memdeck_gateway_local_connections / memdeck_gateway_local_connections_limit > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The gateway at {{ $labels.instance }} is near its connection limit.
