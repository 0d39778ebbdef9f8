{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: v1
kind: Service
metadata:
  name: strew-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "strew.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "strew.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 7401, targetPort: metrics}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: strew-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ merge (include "strew.labels" . | fromYaml) .Values.monitoring.labels | toJson }}
spec:
  selector:
    matchLabels: {{- include "strew.selector" . | nindent 6 }}
  endpoints:
    - port: metrics
{{- end }}
{{- if .Values.monitoring.rules }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: strew
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ merge (include "strew.labels" . | fromYaml) .Values.monitoring.labels | toJson }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: strew-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    grafana_dashboard: "1"
    {{- include "strew.labels" . | nindent 4 }}
data:
  strew.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
