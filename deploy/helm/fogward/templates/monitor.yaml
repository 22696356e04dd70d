{{- if .Values.monitoring.enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "fogward.name" . }}
  labels: {{- include "fogward.labels" . | fromYaml | merge (deepCopy .Values.monitoring.labels) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "fogward.labels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: http
      authorization:
        credentials: { name: {{ include "fogward.secret" . | quote }}, key: token }
      relabelings: # the jobs that deploy/prometheus/alerts.yml expects
        - { sourceLabels: [__meta_kubernetes_pod_container_name], targetLabel: job, replacement: fogward-$1 }
{{- end }}
