{{- /* Tells the cluster `default` to follow the nodes' DNS name, at each install and upgrade. */}}
{{- $this := list . "follow" }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so each has its own name. The revision is always 1 under `helm template`.
  name: {{ include "memdeck.name" . }}-follow-{{ list .Release.Revision .Chart.Version .Values | toJson | sha256sum | trunc 8 }}
  labels: {{- include "memdeck.labels" $this | nindent 4 }}
spec:
  activeDeadlineSeconds: 3600
  template:
    metadata:
      labels: {{- include "memdeck.selector" $this | nindent 8 }}
    spec:
      {{- include "memdeck.pod" (list . "console") | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: follow
          {{- include "memdeck.image" . | nindent 10 }}
          {{- include "memdeck.containerSecurity" . | nindent 10 }}
          # Exit code 6 says that the control server or Postgres is not there yet.
          command:
            - sh
            - -c
            - until memdeck cluster set default --follows "$NODES"; do [ $? = 6 ] || exit 1; sleep 2; done
          env:
            - { name: NODES, value: "{{ include "memdeck.host" (list . "memcached") }}:11211" }
            - { name: MEMDECK_CONSOLE, value: "http://{{ include "memdeck.host" (list . "console") }}:8080" }
            - name: MEMDECK_TOKEN
              valueFrom:
                secretKeyRef: { name: {{ include "memdeck.adminSecret" . | quote }}, key: token }
          resources:
            requests: { cpu: 10m, memory: 32Mi }
