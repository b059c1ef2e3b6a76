{{/* What all templates share. Those that take a list take the root and a component's name. */}}

{{/* Short enough for the longest suffix, and for the hash that a StatefulSet adds in a label. */}}
{{- define "memdeck.name" -}}
{{- $name := contains "memdeck" .Release.Name | ternary .Release.Name (printf "%s-memdeck" .Release.Name) -}}
{{- if gt (len $name) 40 -}}
{{- printf "%s-%s" (trunc 33 $name | trimSuffix "-") (sha256sum $name | trunc 6) -}}
{{- else -}}
{{- $name -}}
{{- end -}}
{{- end }}

{{- define "memdeck.selector" -}}
app.kubernetes.io/name: memdeck
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "memdeck.labels" -}}
{{ include "memdeck.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{- define "memdeck.host" -}}
{{- $root := first . -}}
{{ include "memdeck.name" $root }}-{{ last . }}.{{ $root.Release.Namespace }}.svc.{{ $root.Values.clusterDomain }}
{{- end }}

{{- define "memdeck.adminSecret" -}}
{{ .Values.admin.secret | default (printf "%s-admin" (include "memdeck.name" .)) }}
{{- end }}

{{/* The start of a pod's spec. */}}
{{- define "memdeck.pod" -}}
{{- $root := first . -}}
{{- $values := get $root.Values (last .) -}}
{{- $user := eq (last .) "memcached" | ternary 11211 10001 -}}
automountServiceAccountToken: false
# Else Services add variables that begin with MEMDECK_, as Memdeck's own do.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: {{ $user }}
  runAsGroup: {{ $user }}
  fsGroup: {{ $user }}
  # Else each start would open secret.key to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $field := list "nodeSelector" "tolerations" "affinity" }}
{{- with get $values $field }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* A StatefulSet's selector, and its pods up to their containers. */}}
{{- define "memdeck.replicas" -}}
{{- $values := get (first .).Values (last .) -}}
replicas: {{ int $values.replicas }}
selector:
  matchLabels: {{- include "memdeck.selector" . | nindent 4 }}
template:
  metadata:
    # No version among them, or every upgrade of the chart would restart the nodes.
    labels: {{- include "memdeck.selector" . | nindent 6 }}
    {{- with $values.podAnnotations }}
    annotations: {{ toJson . }}
    {{- end }}
  spec:
    {{- include "memdeck.pod" . | nindent 4 }}
    topologySpreadConstraints:
      - topologyKey: kubernetes.io/hostname
        maxSkew: 1
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels: {{- include "memdeck.selector" . | nindent 12 }}
{{- end }}

{{- define "memdeck.containerSecurity" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{- define "memdeck.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* Takes a component's `storage`. */}}
{{- define "memdeck.volumeClaim" -}}
volumeClaimTemplates:
  - metadata: { name: data }
    spec:
      accessModes: [ReadWriteOnce]
      {{- with .className }}
      storageClassName: {{ quote . }}
      {{- end }}
      resources:
        requests: { storage: {{ quote .size }} }
{{- end }}
