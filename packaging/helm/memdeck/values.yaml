# Only image.repository and database.secret have no default.

image:
  # Where you have pushed the image that the Dockerfile builds. There is no published one.
  repository: ""
  # Empty: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets, for all pods.
  pullSecrets: []

database:
  # The Secret that holds Postgres' URL, such as postgres://memdeck:PASSWORD@HOST/memdeck.
  secret: ""
  key: url

admin:
  # A Secret with three long random values: `password` for the user admin, `token` for an admin's API
  # token, and `gateway-token` for the gateways'.
  # Empty: the chart makes one and keeps it. Name your own if you deploy with `helm template` or
  # Argo CD, which would make new values each time.
  secret: ""

# The end of the DNS names of Services.
clusterDomain: cluster.local

console:
  # One leads, and the others stand by.
  replicas: 1
  # Where people reach the console, if that is through an ingress.
  publicUrl: ""
  # The networks of that ingress, whose X-Forwarded headers are believed.
  trustedProxies: []
  service: { type: ClusterIP, annotations: {} }
  # Holds secret.key, and the lists of keys of moves and sweeps.
  storage: { size: 5Gi, className: "" }
  # Further variables, as in a container. Every flag of `memdeck serve` has one.
  env: []
  resources:
    requests: { cpu: 250m, memory: 256Mi }
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

gateway:
  replicas: 2
  # One for each 50,000 requests a second.
  threads: 1
  # How long a gateway that is stopping goes on serving, so that the Service can turn away from it.
  drainSeconds: 5
  # The ports of buckets that have their own, and auto discovery's, to add to the Service.
  bucketPorts: []
  service: { type: ClusterIP, annotations: {} }
  # Holds its id and its last snapshot, with which it can start while the control server is down.
  storage: { size: 1Gi, className: "" }
  # Further variables, as in a container. Every flag of `memdeck gateway` has one.
  env: []
  resources:
    requests: { cpu: 500m, memory: 384Mi }
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

memcached:
  replicas: 3
  # 1.6.13 or later.
  image: memcached:1.6
  memoryMb: 1024
  threads: 4
  maxConnections: 4096
  extraArgs: []
  # How long a node runs on after it has left the DNS name. That must cover the DNS cache (30 s in
  # CoreDNS), 6 s for the control server to be sure, and the move of the node's keys.
  drainSeconds: 120
  # How long a rolling update waits after each new node, while that is given its share of the keys.
  joinSeconds: 60
  # Empty: requests 100m of CPU, and a quarter more memory than memoryMb plus 64Mi.
  resources: {}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

networkPolicy:
  # Nodes have no login, so only control servers and gateways may reach them.
  enabled: true
  # Further peers that may, as in a NetworkPolicy's `from`: applications with the routing client.
  nodeClients: []
