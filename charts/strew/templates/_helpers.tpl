{{- define "strew.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "strew.selector" -}}
app.kubernetes.io/name: strew
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "strew.labels" -}}
{{ include "strew.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Binds a Role to the operator. Takes the root context, the Role's name and its namespace. */}}
{{- define "strew.binding" -}}
{{- $root := index . 0 -}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ index . 1 }}
  namespace: {{ index . 2 | quote }}
  labels: {{- include "strew.labels" $root | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ index . 1 }} }
subjects:
  - {kind: ServiceAccount, name: strew-operator, namespace: {{ $root.Release.Namespace | quote }} }
{{- end }}
