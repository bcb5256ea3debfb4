# In place of a primary, two replicas and their Sentinels.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: single
spec:
  replicas: 1
  followersPerShard: 2
  storage: {size: 2Gi}
  resources:
    limits: {memory: 512Mi}
  sentinel: {masterName: mymaster}
