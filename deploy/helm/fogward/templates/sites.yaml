{{- $name := include "fogward.name" . -}}
{{- $demo := .Values.demo -}}
# One controller has all the sites, so that an upgrade replaces them one at a time.
apiVersion: apps/v1
kind: {{ ternary "StatefulSet" "DaemonSet" $demo }}
metadata:
  name: {{ $name }}-site
  labels: {{- include "fogward.labels" . | nindent 4 }}
spec:
  {{- if $demo }}
  replicas: 3
  serviceName: {{ $name }}-site
  podManagementPolicy: Parallel
  {{- end }}
  minReadySeconds: 5 # for a new site to find its links
  selector:
    matchLabels: {{- include "fogward.labels" . | nindent 6 }}
      app.kubernetes.io/component: site
  template:
    metadata:
      labels: {{- include "fogward.labels" . | nindent 8 }}
        app.kubernetes.io/component: site
      annotations:
        # A change of `proxy` is taken in with no restart. Some of the other settings need one.
        checksum/settings: {{ toJson .Values.settings | sha256sum | quote }}
    spec:
      {{- include "fogward.pod" . | nindent 6 }}
      terminationGracePeriodSeconds: 40
      tolerations: {{ toJson .Values.tolerations }}
      {{- if not $demo }}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              {{- range include "fogward.sites" . | fromJsonArray }}
              - matchFields: [{ key: metadata.name, operator: In, values: [{{ quote . }}] }]
              {{- end }}
      {{- end }}
      initContainers:
        - name: keys
          image: {{ .Values.image | quote }}
          command: [python, -c, {{ .Files.Get "files/keys.py" | toJson }}]
          args: [site]
          env:
            - &id
              name: FOGWARD_ID
              valueFrom: { fieldRef: { fieldPath: {{ ternary "metadata.name" "spec.nodeName" $demo }} } }
          resources: {{ toJson .Values.resources.node }}
          {{- include "fogward.confined" . | nindent 10 }}
          volumeMounts:
            - { name: seed, mountPath: /etc/fogward-seed, readOnly: true }
            - { name: keys, mountPath: /run/fogward-keys }
      containers:
        - name: node
          image: {{ .Values.image | quote }}
          command:
            - sh
            - -c
            - {{ include "fogward.admission" . }} FOGWARD_COORDINATOR_KEY=`cat /run/fogward-keys/coordinator.public` exec fogward "$@"
            - fogward
          args: [node, --config, /etc/fogward/node.toml]
          env: [*id]
          ports:
            - { name: http, containerPort: 8080 }
          {{- include "fogward.probes" . | nindent 10 }}
          resources: {{ toJson .Values.resources.node }}
          {{- include "fogward.confined" . | nindent 10 }}
          volumeMounts:
            - { name: settings, mountPath: /etc/fogward, readOnly: true }
            - { name: files, mountPath: /etc/fogward-files, readOnly: true }
            - { name: keys, mountPath: /run/fogward-keys, readOnly: true }
            - { name: site, mountPath: /run/fogward }
        - name: proxy
          image: {{ .Values.proxyImage | quote }}
          command:
            - sh
            - -c
            - >-
              until [ -f haproxy/haproxy.cfg ]; do sleep 0.2; done;
              exec haproxy -W -db -S $PWD/haproxy/master.sock -f $PWD/haproxy/haproxy.cfg
          workingDir: /run/fogward
          ports:
            - { name: users, containerPort: 8000 }
            - { name: peers, containerPort: 8001 }
          readinessProbe: { tcpSocket: { port: users }, periodSeconds: 2, timeoutSeconds: 5 }
          # It listens until the Service has stopped sending it users. The image's stop signal then drains it.
          lifecycle: { preStop: { exec: { command: [sleep, "5"] } } }
          resources: {{ toJson .Values.resources.proxy }}
          {{- include "fogward.confined" . | nindent 10 }}
          volumeMounts:
            - { name: files, mountPath: /etc/fogward-files, readOnly: true }
            - { name: site, mountPath: /run/fogward }
        {{- if $demo }}
        - name: service
          image: {{ .Values.image | quote }}
          command: [fogward, demo, serve, --listen, "0.0.0.0:9000", --name, $(FOGWARD_ID), --service-rate, "20"]
          env: [*id]
          readinessProbe: { httpGet: { path: /healthz, port: 9000 }, periodSeconds: 2, timeoutSeconds: 5 }
          lifecycle: { preStop: { exec: { command: [sleep, "8"] } } } # it outlasts its proxy
          resources: {{ toJson .Values.resources.node }}
          {{- include "fogward.confined" . | nindent 10 }}
        {{- end }}
      volumes:
        {{- include "fogward.volumes" (list . "node.toml" .Values.filesSecret) | nindent 8 }}
        - name: site
          emptyDir: { medium: Memory, sizeLimit: 16Mi }
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {{- include "fogward.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  {{- $usual := ternary "PreferSameNode" "" (semverCompare ">=1.34-0" .Capabilities.KubeVersion.Version) }}
  {{- with .Values.service.trafficDistribution | default $usual }}
  trafficDistribution: {{ . }}
  {{- end }}
  selector: {{- include "fogward.labels" . | nindent 4 }}
    app.kubernetes.io/component: site
  ports:
    - { name: users, port: {{ .Values.service.port }}, targetPort: users }
{{- if $demo }}
---
# Gives each site a name, by which users can be sent to just one.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-site
  labels: {{- include "fogward.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "fogward.labels" . | nindent 4 }}
    app.kubernetes.io/component: site
  ports:
    - { name: users, port: 8000, targetPort: users }
{{- end }}
