{{- $name := include "fogward.name" . -}}
apiVersion: v1
kind: Pod
metadata:
  name: {{ $name }}-test
  labels: {{- include "fogward.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
spec:
  {{- include "fogward.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: test
      image: {{ .Values.image | quote }}
      {{- if or .Values.proxy.certificate (ne (.Values.proxy.protocol | default "http") "http") }}
      # It cannot know the certificate's name, or a call that the service takes.
      command: [python, -c, "import socket; socket.create_connection(('{{ $name }}', {{ .Values.service.port }}), 10)"]
      {{- else }}
      command: [python, -c, {{ .Files.Get "files/test.py" | toJson }}]
      args:
        - {{ printf "http://%s:%v%s" $name .Values.service.port (.Values.proxy.health_path | default "/") | quote }}
        {{- if .Values.demo }}
        - http://{{ $name }}-site-0.{{ $name }}-site:8000/
        - {{ $name }}-site-0
        {{- end }}
      {{- end }}
      {{- include "fogward.confined" . | nindent 6 }}
