{{- /* The gateways, and the Service that applications connect to. */}}
{{- $this := list . "gateway" }}
{{- $name := printf "%s-gateway" (include "memdeck.name" .) }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "memdeck.labels" $this | nindent 4 }}
  annotations: {{ toJson .Values.gateway.service.annotations }}
spec:
  type: {{ .Values.gateway.service.type }}
  selector: {{- include "memdeck.selector" $this | nindent 4 }}
  ports:
    - { name: memcached, port: 11212, targetPort: memcached }
    {{- range .Values.gateway.bucketPorts }}
    - { name: bucket-{{ int . }}, port: {{ int . }} }
    {{- end }}
---
# Not a Deployment: a gateway that dies holds up moves until it is back under the same id.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "memdeck.labels" $this | nindent 4 }}
spec:
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  # A gateway that is added later must not start from an old snapshot.
  persistentVolumeClaimRetentionPolicy: { whenScaled: Delete, whenDeleted: Delete }
  {{- include "memdeck.replicas" $this | nindent 2 }}
      terminationGracePeriodSeconds: {{ add .Values.gateway.drainSeconds 30 }}
      containers:
        - name: gateway
          {{- include "memdeck.image" . | nindent 10 }}
          {{- include "memdeck.containerSecurity" . | nindent 10 }}
          command: [memdeck, gateway]
          env:
            - { name: MEMDECK_CONSOLE, value: "http://{{ include "memdeck.host" (list . "console") }}:8080" }
            - { name: MEMDECK_LISTEN, value: "0.0.0.0:11212" }
            - { name: MEMDECK_ADMIN_LISTEN, value: "0.0.0.0:9151" }
            - { name: MEMDECK_DRAIN_SECONDS, value: {{ int .Values.gateway.drainSeconds | quote }} }
            - { name: MEMDECK_THREADS, value: {{ int .Values.gateway.threads | quote }} }
            - { name: MEMDECK_DATA_DIR, value: /var/lib/memdeck/data }
            - name: MEMDECK_TOKEN
              valueFrom:
                secretKeyRef: { name: {{ include "memdeck.adminSecret" . | quote }}, key: gateway-token }
            {{- range .Values.gateway.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - { name: memcached, containerPort: 11212 }
            - { name: admin, containerPort: 9151 }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ toJson .Values.gateway.resources }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/memdeck }
  {{- include "memdeck.volumeClaim" .Values.gateway.storage | nindent 2 }}
