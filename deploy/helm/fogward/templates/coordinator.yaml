{{- $name := include "fogward.name" . -}}
{{- $own := .Values.coordinator -}}
{{- $shared := hasKey $own.settings "store" -}}
{{- if and (gt (int $own.replicas) 1) (not $shared) -}}
{{- fail "coordinator.replicas is over 1, and each would lead; give them coordinator.settings.store.etcd" -}}
{{- end -}}
{{- $stored := and $own.storage (not $shared) -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}-coordinator
  labels: {{- include "fogward.labels" . | nindent 4 }}
spec:
  replicas: {{ $own.replicas }}
  strategy: { type: {{ ternary "RollingUpdate" "Recreate" $shared }} }
  selector:
    matchLabels: {{- include "fogward.labels" . | nindent 6 }}
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels: {{- include "fogward.labels" . | nindent 8 }}
        app.kubernetes.io/component: coordinator
      annotations:
        checksum/settings: {{ include "fogward.coordinatorSettings" . | sha256sum | quote }}
    spec:
      {{- include "fogward.pod" . | nindent 6 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "fogward.labels" . | nindent 14 }}
              app.kubernetes.io/component: coordinator
      initContainers:
        - name: keys
          image: {{ .Values.image | quote }}
          command: [python, -c, {{ .Files.Get "files/keys.py" | toJson }}]
          args: [coordinator, {{ include "fogward.sites" . | toJson }}]
          resources: {{ toJson $own.resources }}
          {{- include "fogward.confined" . | nindent 10 }}
          volumeMounts:
            - { name: seed, mountPath: /etc/fogward-seed, readOnly: true }
            - { name: settings, mountPath: /etc/fogward, readOnly: true }
            - { name: files, mountPath: /etc/fogward-files, readOnly: true }
            - { name: keys, mountPath: /run/fogward-keys }
            - { name: state, mountPath: /var/lib/fogward }
      containers:
        - name: coordinator
          image: {{ .Values.image | quote }}
          command:
            - sh
            - -c
            - {{ include "fogward.admission" . }} exec fogward "$@"
            - fogward
          args: [coordinator, --config, /etc/fogward/coordinator.toml]
          ports:
            - { name: nodes, containerPort: 5570 }
            - { name: http, containerPort: 8080 }
          {{- include "fogward.probes" . | nindent 10 }}
          resources: {{ toJson $own.resources }}
          {{- include "fogward.confined" . | nindent 10 }}
          volumeMounts:
            - { name: settings, mountPath: /etc/fogward, readOnly: true }
            - { name: files, mountPath: /etc/fogward-files, readOnly: true }
            - { name: keys, mountPath: /run/fogward-keys, readOnly: true }
            - { name: state, mountPath: /var/lib/fogward }
      volumes:
        {{- include "fogward.volumes" (list . "coordinator.toml" $own.filesSecret) | nindent 8 }}
        - name: state
          {{- if $stored }}
          persistentVolumeClaim: { claimName: {{ $name }}-coordinator }
          {{- else }}
          emptyDir: {}
          {{- end }}
{{- /* The second has an address for each replica. A node dials them all, and only the leader listens. */}}
{{- range $suffix := ternary (list "coordinator" "coordinators") (list "coordinator") $shared }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-{{ $suffix }}
  labels: {{- include "fogward.labels" $ | nindent 4 }}
spec:
  {{- if eq $suffix "coordinators" }}
  clusterIP: None
  {{- end }}
  selector: {{- include "fogward.labels" $ | nindent 4 }}
    app.kubernetes.io/component: coordinator
  ports:
    - { name: nodes, port: 5570, targetPort: nodes }
    - { name: http, port: 8080, targetPort: http }
{{- end }}
{{- if $stored }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}-coordinator
  labels: {{- include "fogward.labels" . | nindent 4 }}
spec:
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: {{ quote $own.storage }} } }
{{- end }}
