apiVersion: v2
name: memdeck
description: Memdeck's control server and gateways, and memcached nodes that its cluster follows
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
keywords: [memcached, cache, proxy]
