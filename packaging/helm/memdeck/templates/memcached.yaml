{{- /* The nodes, and the headless Service whose DNS name gives the addresses of the ready ones. */}}
{{- $this := list . "memcached" }}
{{- $name := printf "%s-memcached" (include "memdeck.name" .) }}
{{- $values := .Values.memcached }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "memdeck.labels" $this | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "memdeck.selector" $this | nindent 4 }}
  ports:
    - { name: memcached, port: 11211, targetPort: memcached }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "memdeck.labels" $this | nindent 4 }}
spec:
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  minReadySeconds: {{ int $values.joinSeconds }}
  {{- include "memdeck.replicas" $this | nindent 2 }}
      terminationGracePeriodSeconds: {{ add $values.drainSeconds 10 }}
      containers:
        - name: memcached
          image: {{ quote $values.image }}
          {{- include "memdeck.containerSecurity" . | nindent 10 }}
          command: [memcached]
          args:
            - --listen=0.0.0.0
            - --port=11211
            - --memory-limit={{ int $values.memoryMb }}
            - --threads={{ int $values.threads }}
            - --conn-limit={{ int $values.maxConnections }}
            {{- range $values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - { name: memcached, containerPort: 11211 }
          # A pod leaves the DNS name when it is deleted. Its keys are moved off during this sleep.
          lifecycle:
            preStop:
              exec: { command: [sleep, {{ int $values.drainSeconds | quote }}] }
          readinessProbe:
            tcpSocket: { port: memcached }
            periodSeconds: 2
          livenessProbe:
            tcpSocket: { port: memcached }
            failureThreshold: 6
          {{- $memory := printf "%dMi" (add (div (mul $values.memoryMb 5) 4) 64) }}
          resources: {{ $values.resources | default (dict "requests" (dict "cpu" "100m" "memory" $memory)) | toJson }}
