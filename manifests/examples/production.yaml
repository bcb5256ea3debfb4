# It needs the Secret: kubectl create secret generic orders-redis --from-literal=password=...
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: orders
spec:
  replicas: 6
  followersPerShard: 2
  passwordSecret: {name: orders-redis}
  storage: {size: 32Gi, maxSize: 64Gi}
  resources:
    requests: {cpu: 2, memory: 8Gi}
    limits: {memory: 8Gi}
  config:
    threads: 2
  podTemplate:
    tolerations:
      - {key: dedicated, value: redis, effect: NoSchedule}
    # No two copies of a shard in one zone, even if a pod must wait for it. This takes three zones, and for
    # matchLabelKeys Kubernetes 1.31.
    affinity:
      podAntiAffinity:
        requiredDuringSchedulingIgnoredDuringExecution:
          - topologyKey: topology.kubernetes.io/zone
            labelSelector: {matchLabels: {slotwise.dev/cluster: orders}}
            matchLabelKeys: [slotwise.dev/shard]
