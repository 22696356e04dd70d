# One site: its node and its proxy. Make a copy for each, with the site's name in place of "centre".
# docs/kubernetes.md says how to make its Secret, and to label its host.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fogward-centre
spec:
  replicas: 1 # a key serves one daemon
  serviceName: fogward-centre
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: fogward
      app.kubernetes.io/component: site
      app.kubernetes.io/instance: centre
  template:
    metadata:
      labels: *labels
    spec:
      nodeSelector: { topology.kubernetes.io/zone: centre }
      automountServiceAccountToken: false
      enableServiceLinks: false # a Service named fogward-... would set FOGWARD_... variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: node
          image: fogward:0.2.0
          command: [fogward, node, --config, /etc/fogward/node.toml]
          env:
            - { name: FOGWARD_STATE_FILE, value: /var/lib/fogward/state.json }
            - { name: FOGWARD_HTTP_LISTEN, value: "0.0.0.0:8080" }
            - { name: FOGWARD_HTTP_TOKEN_FILE, value: token }
            - { name: FOGWARD_LOG_FORMAT, value: json }
            - { name: FOGWARD_PROXY_LISTEN, value: "0.0.0.0:8000" }
            - { name: FOGWARD_PROXY_PEER_LISTEN, value: "0.0.0.0:8001" }
            - { name: FOGWARD_PROXY_DIRECTORY, value: /run/fogward }
          ports:
            - { name: http, containerPort: 8080 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 30
            timeoutSeconds: 5
          resources:
            requests: { cpu: 50m, memory: 80Mi }
            limits: { memory: 256Mi }
          securityContext: &confined
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/fogward, readOnly: true }
            - { name: tls, mountPath: /etc/fogward-tls, readOnly: true }
            - { name: state, mountPath: /var/lib/fogward }
            - { name: proxy, mountPath: /run/fogward }
        - name: proxy
          image: haproxy:2.6
          command:
            - sh
            - -c
            - until [ -f /run/fogward/haproxy.cfg ]; do sleep 0.2; done; exec haproxy -W -db -S /run/fogward/master.sock -f /run/fogward/haproxy.cfg
          ports:
            - { name: users, containerPort: 8000 }
            - { name: peers, containerPort: 8001 }
          readinessProbe:
            tcpSocket: { port: users }
            periodSeconds: 1
          # It listens until the Services have stopped sending it users. The image's stop signal then drains it.
          lifecycle: { preStop: { exec: { command: [sleep, "5"] } } }
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            limits: { memory: 512Mi }
          securityContext: *confined
          volumeMounts:
            - { name: tls, mountPath: /etc/fogward-tls, readOnly: true }
            - { name: proxy, mountPath: /run/fogward }
      volumes:
        - name: tls # apart from the node's key, which the proxy has no use for
          secret: { secretName: fogward-centre-tls, defaultMode: 288, optional: true }
        - name: settings
          secret: { secretName: fogward-centre, defaultMode: 288 } # 0440
        - name: proxy
          emptyDir: { medium: Memory, sizeLimit: 16Mi }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 16Mi } }
---
apiVersion: v1
kind: Service
metadata:
  name: fogward-centre
spec:
  publishNotReadyAddresses: true # a pod whose node is restarting is not ready, yet its proxy serves
  selector:
    app.kubernetes.io/name: fogward
    app.kubernetes.io/instance: centre
  ports:
    - { name: users, port: 8000, targetPort: users }
    - { name: peers, port: 8001, targetPort: peers }
    - { name: http, port: 8080, targetPort: http }
