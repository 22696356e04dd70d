{{- $name := include "fogward.name" . -}}
# The daemons reload by themselves when Kubernetes replaces these files.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "fogward.labels" . | nindent 4 }}
data:
  coordinator.toml: | {{- include "fogward.coordinatorSettings" . | nindent 4 }}
  node.toml: | {{- include "fogward.nodeSettings" . | nindent 4 }}
{{- if not .Values.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels: {{- include "fogward.labels" . | nindent 4 }}
data:
  seed: {{ $kept.seed | default (randAlphaNum 48 | b64enc) | quote }}
  token: {{ $kept.token | default (randAlphaNum 32 | b64enc) | quote }}
{{- end }}
