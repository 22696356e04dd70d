# The coordinator. docs/kubernetes.md says how to make its ConfigMap and Secret.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: fogward-coordinator
spec:
  replicas: 1 # there must never be two
  serviceName: fogward-coordinator
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: fogward
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # a Service named fogward-... would set FOGWARD_... variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: coordinator
          image: fogward:0.2.0
          command: [fogward, coordinator, --config, /etc/fogward/coordinator.toml]
          env:
            - { name: FOGWARD_LISTEN, value: "0.0.0.0:5570" }
            - { name: FOGWARD_STATE_FILE, value: /var/lib/fogward/state.json }
            - { name: FOGWARD_HTTP_LISTEN, value: "0.0.0.0:8080" }
            - { name: FOGWARD_HTTP_TOKEN_FILE, value: token }
            - { name: FOGWARD_LOG_FORMAT, value: json }
          ports:
            - { name: nodes, containerPort: 5570 }
            - { name: http, containerPort: 8080 }
          # Not /readyz: that waits for a plan, and there is none until the Service lets the nodes in.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 30
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: settings, mountPath: /etc/fogward, readOnly: true }
            - { name: state, mountPath: /var/lib/fogward }
      volumes:
        - name: settings
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: { name: fogward-coordinator }
              - secret: { name: fogward-coordinator }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 64Mi } }
---
# For nodes outside the cluster, publish the port "nodes" with a Service of type LoadBalancer as well.
apiVersion: v1
kind: Service
metadata:
  name: fogward-coordinator
spec:
  selector:
    app.kubernetes.io/name: fogward
    app.kubernetes.io/component: coordinator
  ports:
    - { name: nodes, port: 5570, targetPort: nodes }
    - { name: http, port: 8080, targetPort: http }
