# For `promtool test rules`. Each rule is given one subject in trouble, and others that are not.
# It must be quiet a minute before its time, and then fire for that one subject alone.
rule_files: [prometheus-rules.yml]
evaluation_interval: 1m
tests:
  - name: MemdeckMetricsMissing
    interval: 1m
    input_series:
      - { series: 'memdeck_console_up{host="ops1"}', values: 1+0x4 stale }
    alert_rule_test:
      - { alertname: MemdeckMetricsMissing, eval_time: 6m, exp_alerts: [] }
      - alertname: MemdeckMetricsMissing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Memdeck gives no metrics. Its control servers or Postgres are down, or the token is refused.

  - name: MemdeckControlServerDown
    interval: 1m
    input_series:
      - { series: 'memdeck_console_up{host="ops1"}', values: 0+0x30 }
      - { series: 'memdeck_console_up{host="ops2"}', values: 1+0x30 }
    alert_rule_test:
      - { alertname: MemdeckControlServerDown, eval_time: 1m, exp_alerts: [] }
      - alertname: MemdeckControlServerDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, host: ops1 }
            exp_annotations:
              summary: The control server on ops1 is down, or cannot reach Postgres.

  - name: MemdeckDiskNearlyFull
    interval: 1m
    input_series:
      - { series: 'memdeck_console_disk_free_bytes{host="ops1"}', values: 1e9+0x30 }
      - { series: 'memdeck_console_disk_size_bytes{host="ops1"}', values: 2e10+0x30 }
      - { series: 'memdeck_console_disk_free_bytes{host="small"}', values: 1e9+0x30 }
      - { series: 'memdeck_console_disk_size_bytes{host="small"}', values: 2e9+0x30 }
      - { series: 'memdeck_console_disk_free_bytes{host="large"}', values: 5e10+0x30 }
      - { series: 'memdeck_console_disk_size_bytes{host="large"}', values: 1e12+0x30 }
    alert_rule_test:
      - { alertname: MemdeckDiskNearlyFull, eval_time: 4m, exp_alerts: [] }
      - alertname: MemdeckDiskNearlyFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, host: ops1 }
            exp_annotations:
              summary: The disk of the control server on ops1 is nearly full.

  - name: MemdeckWorkerFailing
    interval: 1m
    input_series:
      - { series: 'memdeck_worker_state{worker="sweeper",state="stalled"}', values: 1+0x30 }
      - { series: 'memdeck_worker_state{worker="health",state="failing"}', values: 0+0x30 }
      - { series: 'memdeck_worker_state{worker="health",state="running"}', values: 1+0x30 }
    alert_rule_test:
      - { alertname: MemdeckWorkerFailing, eval_time: 1m, exp_alerts: [] }
      - alertname: MemdeckWorkerFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, worker: sweeper }
            exp_annotations:
              summary: The worker sweeper is failing or stalled. The console's System page has its error.

  - name: MemdeckNodeDown
    interval: 1m
    input_series:
      - { series: 'memcached_up{node="cache1"}', values: 0+0x30 }
      - { series: 'memdeck_node_maintenance{node="cache1"}', values: 0+0x30 }
      - { series: 'memcached_up{node="well"}', values: 1+0x30 }
      - { series: 'memdeck_node_maintenance{node="well"}', values: 0+0x30 }
      - { series: 'memcached_up{node="in-maintenance"}', values: 0+0x30 }
      - { series: 'memdeck_node_maintenance{node="in-maintenance"}', values: 1+0x30 }
      - { series: 'memcached_up{instance="another-exporter"}', values: 0+0x30 }
    alert_rule_test:
      - { alertname: MemdeckNodeDown, eval_time: 0m, exp_alerts: [] }
      - alertname: MemdeckNodeDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, node: cache1 }
            exp_annotations:
              summary: The node cache1 does not answer.

  - name: MemdeckNodeRejectsConnections
    interval: 1m
    input_series:
      - { series: 'memcached_connections_rejected_total{node="cache1"}', values: 0+60x30 }
      - { series: 'memcached_connections_rejected_total{node="cache2"}', values: 7+0x30 }
      - { series: 'memdeck_node_maintenance{node="cache1"}', values: 0+0x30 }
      - { series: 'memdeck_node_maintenance{node="cache2"}', values: 0+0x30 }
    alert_rule_test:
      - { alertname: MemdeckNodeRejectsConnections, eval_time: 2m, exp_alerts: [] }
      - alertname: MemdeckNodeRejectsConnections
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, node: cache1 }
            exp_annotations:
              summary: The node cache1 is at its connection limit.

  - name: MemdeckNodeSlow
    interval: 1m
    input_series:
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache1",le="0.065536"}', values: 0+5700x30 }
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache1",le="0.131072"}', values: 0+5700x30 }
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache1",le="0.262144"}', values: 0+6000x30 }
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache1",le="+Inf"}', values: 0+6000x30 }
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache2",le="0.065536"}', values: 0+5970x30 }
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache2",le="0.131072"}', values: 0+5970x30 }
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache2",le="0.262144"}', values: 0+6000x30 }
      - { series: 'memdeck_node_latency_seconds_bucket{node="cache2",le="+Inf"}', values: 0+6000x30 }
    alert_rule_test:
      - { alertname: MemdeckNodeSlow, eval_time: 5m, exp_alerts: [] }
      - alertname: MemdeckNodeSlow
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, node: cache1 }
            exp_annotations:
              summary: The node cache1 takes over 100 ms at p99.

  - name: MemdeckHostOffline
    interval: 1m
    input_series:
      - { series: 'memdeck_host_up{host="cache1"}', values: 0+0x30 }
      - { series: 'memdeck_host_up{host="cache2"}', values: 1+0x30 }
    alert_rule_test:
      - { alertname: MemdeckHostOffline, eval_time: 1m, exp_alerts: [] }
      - alertname: MemdeckHostOffline
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, host: cache1 }
            exp_annotations:
              summary: The agent of cache1 is out of contact.

  - name: MemdeckHostOvercommitted
    interval: 1m
    input_series:
      - { series: 'memdeck_host_memory_promised_bytes{host="cache1"}', values: 9e9+0x30 }
      - { series: 'memdeck_host_memory_bytes{host="cache1"}', values: 8e9+0x30 }
      - { series: 'memdeck_host_memory_promised_bytes{host="cache2"}', values: 7e9+0x30 }
      - { series: 'memdeck_host_memory_bytes{host="cache2"}', values: 8e9+0x30 }
    alert_rule_test:
      - { alertname: MemdeckHostOvercommitted, eval_time: 4m, exp_alerts: [] }
      - alertname: MemdeckHostOvercommitted
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, host: cache1 }
            exp_annotations:
              summary: The nodes on cache1 may take more memory than it has.

  - name: MemdeckBucketErrors
    interval: 1m
    input_series:
      - { series: 'memdeck_bucket_errors_total{bucket="shop"}', values: 0+120x30 }
      - { series: 'memdeck_bucket_errors_total{bucket="news"}', values: 0+30x30 }
    alert_rule_test:
      - { alertname: MemdeckBucketErrors, eval_time: 6m, exp_alerts: [] }
      - alertname: MemdeckBucketErrors
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, bucket: shop }
            exp_annotations:
              summary: More than one request a second to the bucket shop fails.

  - name: MemdeckBucketAtLimit
    interval: 1m
    input_series:
      - { series: 'memdeck_bucket_refused_total{bucket="shop",cause="rate"}', values: 0+120x30 }
      - { series: 'memdeck_bucket_refused_total{bucket="shop",cause="size"}', values: 0+30x30 }
      - { series: 'memdeck_bucket_refused_total{bucket="suspended",cause="mode"}', values: 0+540x30 }
    alert_rule_test:
      - { alertname: MemdeckBucketAtLimit, eval_time: 6m, exp_alerts: [] }
      - alertname: MemdeckBucketAtLimit
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, bucket: shop, cause: rate }
            exp_annotations:
              summary: The bucket shop refuses requests, at its limit on rate.

  - name: MemdeckHitRatioLow
    interval: 1m
    input_series:
      - { series: 'memdeck_bucket_gets_total{bucket="shop",status="hit"}', values: 0+240x30 }
      - { series: 'memdeck_bucket_gets_total{bucket="shop",status="miss"}', values: 0+360x30 }
      - { series: 'memdeck_bucket_gets_total{bucket="news",status="hit"}', values: 0+360x30 }
      - { series: 'memdeck_bucket_gets_total{bucket="news",status="miss"}', values: 0+240x30 }
      - { series: 'memdeck_bucket_gets_total{bucket="idle",status="hit"}', values: 0+0x30 }
      - { series: 'memdeck_bucket_gets_total{bucket="idle",status="miss"}', values: 0+30x30 }
    alert_rule_test:
      - { alertname: MemdeckHitRatioLow, eval_time: 15m, exp_alerts: [] }
      - alertname: MemdeckHitRatioLow
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: info, bucket: shop }
            exp_annotations:
              summary: Most gets of the bucket shop miss. The console's Explain says why.

  - name: MemdeckGatewayOutOfContact
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_up{gateway="edge1"}', values: 0+0x30 }
      - { series: 'memdeck_gateway_up{gateway="edge2"}', values: 1+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayOutOfContact, eval_time: 0m, exp_alerts: [] }
      - alertname: MemdeckGatewayOutOfContact
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, gateway: edge1 }
            exp_annotations:
              summary: The gateway edge1 is out of contact. It may serve stale values, and it holds up moves.

  - name: MemdeckGatewayInTrouble
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_problems{gateway="edge1"}', values: 1+0x30 }
      - { series: 'memdeck_gateway_problems{gateway="edge2"}', values: 0+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayInTrouble, eval_time: 1m, exp_alerts: [] }
      - alertname: MemdeckGatewayInTrouble
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: edge1 }
            exp_annotations:
              summary: The gateway edge1 reports a problem. The console's Gateways page names it.

  - name: MemdeckGatewayBuffersFull
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_buffer_bytes{gateway="edge1"}', values: 90+0x30 }
      - { series: 'memdeck_gateway_buffer_limit_bytes{gateway="edge1"}', values: 100+0x30 }
      - { series: 'memdeck_gateway_buffer_bytes{gateway="edge2"}', values: 70+0x30 }
      - { series: 'memdeck_gateway_buffer_limit_bytes{gateway="edge2"}', values: 100+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayBuffersFull, eval_time: 4m, exp_alerts: [] }
      - alertname: MemdeckGatewayBuffersFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, gateway: edge1 }
            exp_annotations:
              summary: Slow clients fill the buffers of the gateway edge1.

  - name: MemdeckGatewayDown
    interval: 1m
    input_series:
      - { series: 'up{job="memdeck-gateway",instance="edge1"}', values: 0+0x30 }
      - { series: 'up{job="memdeck-gateway",instance="edge2"}', values: 1+0x30 }
      - { series: 'up{job="another",instance="web"}', values: 0+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayDown, eval_time: 0m, exp_alerts: [] }
      - alertname: MemdeckGatewayDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, job: memdeck-gateway, instance: edge1 }
            exp_annotations:
              summary: The gateway at edge1 does not answer on its admin port.

  - name: MemdeckGatewayNotReady
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_local_ready{instance="edge1"}', values: 0+0x30 }
      - { series: 'memdeck_gateway_local_draining{instance="edge1"}', values: 0+0x30 }
      - { series: 'memdeck_gateway_local_ready{instance="well"}', values: 1+0x30 }
      - { series: 'memdeck_gateway_local_draining{instance="well"}', values: 0+0x30 }
      - { series: 'memdeck_gateway_local_ready{instance="draining"}', values: 0+0x30 }
      - { series: 'memdeck_gateway_local_draining{instance="draining"}', values: 1+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayNotReady, eval_time: 1m, exp_alerts: [] }
      - alertname: MemdeckGatewayNotReady
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: edge1 }
            exp_annotations:
              summary: The gateway at edge1 is not ready. Its /readyz says why.

  - name: MemdeckGatewayCutOff
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_local_in_contact{instance="edge1"}', values: 0+0x30 }
      - { series: 'memdeck_gateway_local_in_contact{instance="edge2"}', values: 1+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayCutOff, eval_time: 1m, exp_alerts: [] }
      - alertname: MemdeckGatewayCutOff
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, instance: edge1 }
            exp_annotations:
              summary: The gateway at edge1 does not hear from the control server.

  - name: MemdeckGatewayCannotReachNodes
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_local_nodes_reachable{instance="edge1"}', values: 1+0x30 }
      - { series: 'memdeck_gateway_local_nodes{instance="edge1"}', values: 3+0x30 }
      - { series: 'memdeck_gateway_local_nodes_reachable{instance="edge2"}', values: 2+0x30 }
      - { series: 'memdeck_gateway_local_nodes{instance="edge2"}', values: 3+0x30 }
      - { series: 'memdeck_gateway_local_nodes_reachable{instance="new"}', values: 0+0x30 }
      - { series: 'memdeck_gateway_local_nodes{instance="new"}', values: 0+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayCannotReachNodes, eval_time: 1m, exp_alerts: [] }
      - alertname: MemdeckGatewayCannotReachNodes
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: edge1 }
            exp_annotations:
              summary: The gateway at edge1 reaches less than half of the nodes.

  - name: MemdeckGatewayErrors
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_local_errors_total{instance="edge1"}', values: 0+120x30 }
      - { series: 'memdeck_gateway_local_errors_total{instance="edge2"}', values: 0+30x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayErrors, eval_time: 6m, exp_alerts: [] }
      - alertname: MemdeckGatewayErrors
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: edge1 }
            exp_annotations:
              summary: More than one request a second fails at the gateway edge1.

  - name: MemdeckGatewayNearConnectionLimit
    interval: 1m
    input_series:
      - { series: 'memdeck_gateway_local_connections{instance="edge1"}', values: 95+0x30 }
      - { series: 'memdeck_gateway_local_connections_limit{instance="edge1"}', values: 100+0x30 }
      - { series: 'memdeck_gateway_local_connections{instance="edge2"}', values: 85+0x30 }
      - { series: 'memdeck_gateway_local_connections_limit{instance="edge2"}', values: 100+0x30 }
    alert_rule_test:
      - { alertname: MemdeckGatewayNearConnectionLimit, eval_time: 4m, exp_alerts: [] }
      - alertname: MemdeckGatewayNearConnectionLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, instance: edge1 }
            exp_annotations:
              summary: The gateway at edge1 is near its connection limit.
