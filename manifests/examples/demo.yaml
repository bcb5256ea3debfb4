apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  replicas: 3 # shards
  followersPerShard: 1
  storage: {size: 2Gi} # at least three times maxmemory, which is three quarters of the memory limit
  resources:
    limits: {memory: 512Mi}
