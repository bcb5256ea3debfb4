apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  replicas: 3 # shards
  followersPerShard: 1
  storage: {size: 1Gi}
  resources:
    limits: {memory: 512Mi}
