{{- /* The control servers, and the Service for the console, the API and the gateways' calls. */}}
{{- $this := list . "console" }}
{{- $name := printf "%s-console" (include "memdeck.name" .) }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "memdeck.labels" $this | nindent 4 }}
  annotations: {{ toJson .Values.console.service.annotations }}
spec:
  type: {{ .Values.console.service.type }}
  selector: {{- include "memdeck.selector" $this | nindent 4 }}
  ports:
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "memdeck.labels" $this | nindent 4 }}
spec:
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  {{- include "memdeck.replicas" $this | nindent 2 }}
      containers:
        - name: console
          {{- include "memdeck.image" . | nindent 10 }}
          {{- include "memdeck.containerSecurity" . | nindent 10 }}
          command: [memdeck, serve]
          env:
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            - { name: MEMDECK_LISTEN, value: "0.0.0.0:8080" }
            - { name: MEMDECK_ADVERTISE, value: "$(POD_IP):8080" }
            - { name: MEMDECK_GATEWAY_LISTEN, value: "0.0.0.0:11212" }
            - { name: MEMDECK_DATA_DIR, value: /var/lib/memdeck/data }
            - name: MEMDECK_DATABASE_URL
              valueFrom:
                secretKeyRef: { name: {{ quote .Values.database.secret }}, key: {{ quote .Values.database.key }} }
            - name: MEMDECK_ADMIN_PASSWORD
              valueFrom:
                secretKeyRef: { name: {{ include "memdeck.adminSecret" . | quote }}, key: password }
            - name: MEMDECK_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: {{ include "memdeck.adminSecret" . | quote }}, key: token }
            - name: MEMDECK_GATEWAY_TOKEN
              valueFrom:
                secretKeyRef: { name: {{ include "memdeck.adminSecret" . | quote }}, key: gateway-token }
            {{- with .Values.console.publicUrl }}
            - { name: MEMDECK_PUBLIC_URL, value: {{ quote . }} }
            {{- end }}
            {{- with .Values.console.trustedProxies }}
            - { name: MEMDECK_TRUSTED_PROXIES, value: {{ join "," . | quote }} }
            {{- end }}
            {{- range .Values.console.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - { name: http, containerPort: 8080 }
          # Nothing answers until the migrations are done.
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 300
          # Not /readyz: that fails everywhere while Postgres is down, and would cut the gateways off.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{ toJson .Values.console.resources }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/memdeck }
  {{- include "memdeck.volumeClaim" .Values.console.storage | nindent 2 }}
