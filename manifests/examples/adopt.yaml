# Follows a running cluster of three shards, ready to take over from it.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: successor
spec:
  replicas: 3
  storage: {size: 2Gi}
  resources:
    limits: {memory: 512Mi}
  passwordSecret: {name: old-redis}
  adopt: {address: "old-redis:6379"}
