{{- define "slotwise.name" -}}
{{ .Release.Name }}-operator
{{- end }}

{{/* Cluster-wide objects carry the namespace, so that two releases do not collide. */}}
{{- define "slotwise.globalName" -}}
{{ include "slotwise.name" . }}.{{ .Release.Namespace }}
{{- end }}

{{- define "slotwise.selector" -}}
app.kubernetes.io/name: slotwise-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "slotwise.labels" -}}
{{ include "slotwise.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* Binds a role to the operator. With no namespace, the binding is cluster-wide. */}}
{{- define "slotwise.binding" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if .namespace }}RoleBinding{{ else }}ClusterRoleBinding{{ end }}
metadata:
  name: {{ .role }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "slotwise.labels" .root | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ .kind }}, name: {{ .role }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "slotwise.name" .root }}, namespace: {{ .root.Release.Namespace | quote }}}
{{- end }}
