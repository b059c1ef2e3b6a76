# Takes each branch of the templates that the trial's own release does not.
image: { tag: "1", pullSecrets: [registry] }
admin: { secret: admin }
clusterDomain: cluster.example
console:
  publicUrl: https://ops.example.com/memdeck
  trustedProxies: [10.0.0.0/8, 192.168.0.1]
  service: { type: LoadBalancer, annotations: { example.com/internal: "true" } }
  storage: { className: fast }
  env:
    - { name: MEMDECK_LOG_FORMAT, value: json }
  podAnnotations: { example.com/team: cache }
  nodeSelector: { pool: control }
gateway:
  bucketPorts: [11300, 11301]
  service: { type: NodePort }
  env:
    - name: MEMDECK_NAME
      valueFrom: { fieldRef: { fieldPath: metadata.name } }
  tolerations:
    - { key: cache, operator: Exists }
memcached:
  memoryMb: 1048576
  extraArgs: [--max-item-size=4m]
  resources: { limits: { memory: 1200Gi } }
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms:
          - matchExpressions:
              - { key: pool, operator: In, values: [cache] }
networkPolicy:
  nodeClients:
    - podSelector: { matchLabels: { app: shop } }
