# docs/configuration.md explains these.

image: fogward:0.2.0 # from deploy/Dockerfile
proxyImage: haproxy:2.6
imagePullSecrets: []

# Three sites with demo services, on whichever hosts the cluster has. `hosts` and `proxy.service` are then unused.
demo: false

# sealed shows the coordinator only totals. It takes three sites or more, and then no others join by token.
privacy: standard

# The names of the nodes that get a site, as `kubectl get nodes` shows them. Each is also its site's id.
hosts: []
tolerations: []

# The [proxy] table of node.toml, as docs/configuration.md describes it, less listen, peer_listen and directory.
proxy:
  service: "" # your Service, such as my-app:80

# Any other keys of node.toml, for every site.
settings: {}

# A Secret whose files the sites get in /etc/fogward-files, for proxy.certificate and the like.
filesSecret: ""

# The Service that users come to.
service:
  type: ClusterIP
  port: 80
  annotations: {}
  trafficDistribution: "" # PreferSameNode from Kubernetes 1.34

# A Secret of your own with `seed` and `token`, each of 32 or more random characters. By default one is made.
existingSecret: ""

coordinator:
  # Keys of coordinator.toml. With store.etcd among them, replicas may be more than 1.
  settings: {}
  replicas: 1
  filesSecret: "" # as above, for store.ca and store.certificate
  # The size of a volume, such as 64Mi. Without one or etcd, a new pod forgets the sites that joined by token.
  storage: ""
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 1Gi }

resources:
  node:
    requests: { cpu: 50m, memory: 96Mi }
    limits: { memory: 256Mi }
  proxy:
    requests: { cpu: 50m, memory: 64Mi }
    limits: { memory: 512Mi }

# A PodMonitor, for the Prometheus Operator.
monitoring:
  enabled: false
  labels: {}
