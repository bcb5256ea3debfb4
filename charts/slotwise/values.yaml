# No images are published. Build them from the Dockerfile, and name your own repositories here.
# An empty tag means the chart's appVersion.
image:
  repository: localhost/slotwise-operator
  tag: ""
  pullPolicy: IfNotPresent

# The image of clusters that name none.
nodeImage:
  repository: localhost/slotwise-node
  tag: ""

# The namespaces whose RedisClusters are reconciled. Empty means all.
watchNamespaces: []

# One leads, and the others stand by.
replicas: 2

# error, warn, info or debug
logLevel: info

# text or json. For the nodes, set log-format in spec.config.
logFormat: text

monitoring:
  # PodMonitors for the operator and for the nodes, and a PrometheusRule. Both need the Prometheus operator.
  podMonitor: false
  rules: false
  # A ConfigMap with a Grafana dashboard, under the label that Grafana's sidecar looks for.
  dashboard: false
  # More labels for all three, as your Prometheus selects them.
  labels: {}

resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}

# More environment variables of the operator, such as HTTPS_PROXY and NO_PROXY for the buckets of backups.
extraEnv: []

imagePullSecrets: []
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
# By default the replicas prefer separate Kubernetes Nodes and zones.
affinity: {}
priorityClassName: ""
