{{- /* Evictions take one pod of a kind at a time, and only Memdeck reaches the nodes. */}}
{{- range $component := list "console" "gateway" "memcached" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "memdeck.name" $ }}-{{ $component }}
  labels: {{- include "memdeck.labels" (list $ $component) | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "memdeck.selector" (list $ $component) | nindent 6 }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "memdeck.name" . }}-memcached
  labels: {{- include "memdeck.labels" (list . "memcached") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "memdeck.selector" (list . "memcached") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - { port: 11211 }
      from:
        {{- range $component := list "console" "gateway" }}
        - podSelector:
            matchLabels: {{- include "memdeck.selector" (list $ $component) | nindent 14 }}
        {{- end }}
        {{- range .Values.networkPolicy.nodeClients }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
