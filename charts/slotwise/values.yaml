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
replicas: 1

# error, warn, info or debug
logLevel: info

resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}

imagePullSecrets: []
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
