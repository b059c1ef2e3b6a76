{{- /* The first admin's password, and the tokens. Without a password, a login link would be in the log. */}}
{{- if not .Values.admin.secret }}
{{- $name := include "memdeck.adminSecret" . }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "memdeck.labels" (list . "console") | nindent 4 }}
  annotations:
    # The database outlives the release, and keeps the first password.
    helm.sh/resource-policy: keep
data:
  password: {{ $kept.password | default (randAlphaNum 24 | b64enc) | quote }}
  token: {{ $kept.token | default (randAlphaNum 48 | b64enc) | quote }}
  gateway-token: {{ get $kept "gateway-token" | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}
