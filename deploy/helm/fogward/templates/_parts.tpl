{{/* Short enough for every suffix, and for a StatefulSet's own labels. */}}
{{- define "fogward.name" -}}
{{- $name := ternary .Release.Name (printf "%s-fogward" .Release.Name) (contains "fogward" .Release.Name) -}}
{{- if not (regexMatch "^[a-z][-a-z0-9]{0,44}$" $name) -}}
{{- fail "the release's name must start with a letter, have no dot, and be at most 37 characters" -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{- define "fogward.secret" -}}
{{- .Values.existingSecret | default (include "fogward.name" .) -}}
{{- end -}}

{{- define "fogward.labels" -}}
app.kubernetes.io/name: fogward
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* The ids of the sites, as JSON. */}}
{{- define "fogward.sites" -}}
{{- if .Values.demo -}}
{{- $name := include "fogward.name" . -}}
{{- list (print $name "-site-0") (print $name "-site-1") (print $name "-site-2") | toJson -}}
{{- else -}}
{{- if not .Values.hosts -}}
{{- fail "name the nodes that get a site, as in --set 'hosts={edge-1,edge-2}'; or try --set demo=true" -}}
{{- end -}}
{{- range .Values.hosts -}}
{{- if not (regexMatch "^[a-z0-9]([-.a-z0-9]{0,126}[a-z0-9])?$" .) -}}
{{- fail (printf "hosts has %q, which cannot be a node's name; give those that `kubectl get nodes` shows" .) -}}
{{- end -}}
{{- end -}}
{{- if and (eq .Values.privacy "sealed") (lt (len .Values.hosts) 3) -}}
{{- fail "a sealed site hides among two others at least; give three hosts or more" -}}
{{- end -}}
{{- toJson .Values.hosts -}}
{{- end -}}
{{- end -}}

{{- define "fogward.nodeSettings" -}}
{{- $proxy := dict "listen" "0.0.0.0:8000" "peer_listen" "0.0.0.0:8001" "directory" "/run/fogward/haproxy" -}}
{{- if .Values.demo -}}
{{- $_ := merge $proxy (dict "service" "127.0.0.1:9000" "health_path" "/healthz") -}}
{{- else if not (or .Values.proxy.service .Values.settings.services) -}}
{{- fail "name your Service, as in --set proxy.service=my-app:80" -}}
{{- end -}}
{{- range $key, $value := .Values.proxy }}{{ if $value }}{{ $_ := merge $proxy (dict $key $value) }}{{ end }}{{ end -}}
{{- $headless := ternary "s" "" (hasKey .Values.coordinator.settings "store") -}}
{{- $fixed := dict "proxy" $proxy "secret_key_file" "/run/fogward-keys/secret.key" "state_file" "/run/fogward/state.json" -}}
{{- $_ := set $fixed "coordinator" (printf "%s-coordinator%s:5570" (include "fogward.name" .) $headless) -}}
{{- if eq .Values.privacy "sealed" }}{{ $_ := merge $fixed (dict "privacy" "sealed" "min_mask_peers" 2 "discreet" true) }}{{ end -}}
{{- merge $fixed (deepCopy .Values.settings) (dict "discovery" (dict "nearest" 4)) (include "fogward.daemonSettings" . | fromYaml) | toToml -}}
{{- end -}}

{{- define "fogward.coordinatorSettings" -}}
{{- $fixed := dict "listen" "0.0.0.0:5570" "secret_key_file" "/run/fogward-keys/secret.key" -}}
{{- $_ := merge $fixed (dict "state_file" "/var/lib/fogward/state.json" "enrolled_file" "/var/lib/fogward/enrolled.toml") -}}
{{- if eq .Values.privacy "sealed" }}{{ $_ := set $fixed "privacy" "sealed" }}{{ end -}}
{{- merge $fixed (deepCopy .Values.coordinator.settings) (include "fogward.daemonSettings" . | fromYaml) | toToml -}}
{{- end -}}

{{- define "fogward.daemonSettings" -}}
http: { listen: "0.0.0.0:8080", token_file: token }
log: { format: json }
{{- end -}}

{{/* For a shell, before the daemon's command. An empty variable is no setting. */}}
{{- define "fogward.admission" -}}
FOGWARD_ADMISSION_KEY={{ if eq .Values.privacy "sealed" }}`cat /run/fogward-keys/admission.public`{{ end }}
{{- end -}}

{{- define "fogward.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false # a Service named fogward-... would set FOGWARD_... variables
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: { type: RuntimeDefault }
{{- end -}}

{{- define "fogward.confined" -}}
securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
{{- end -}}

{{- define "fogward.probes" -}}
startupProbe: { httpGet: { path: /healthz, port: http }, periodSeconds: 1, timeoutSeconds: 5, failureThreshold: 300 }
livenessProbe: { httpGet: { path: /healthz, port: http }, timeoutSeconds: 5 }
{{- end -}}

{{/* Takes the root, the settings' file, and the name of a Secret of files. */}}
{{- define "fogward.volumes" -}}
{{- $root := index . 0 }}{{ $file := index . 1 -}}
- name: settings
  projected:
    defaultMode: 288 # 0440
    sources:
      - configMap: { name: {{ include "fogward.name" $root }}, items: [{ key: {{ $file }}, path: {{ $file }} }] }
      - secret: { name: {{ include "fogward.secret" $root | quote }}, items: [{ key: token, path: token }] }
- name: seed
  secret: { secretName: {{ include "fogward.secret" $root | quote }}, defaultMode: 288, items: [{ key: seed, path: seed }] }
- name: keys
  emptyDir: { medium: Memory, sizeLimit: 1Mi }
- name: files
  {{- with index . 2 }}
  secret: { secretName: {{ quote . }}, defaultMode: 288 }
  {{- else }}
  emptyDir: {}
  {{- end }}
{{- end -}}
