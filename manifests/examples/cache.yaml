# It evicts keys at three quarters of its memory, and its volumes go when it does.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: cache
spec:
  followersPerShard: 0
  storage: {size: 4Gi, whenDeleted: Delete}
  resources:
    limits: {memory: 1Gi}
  config:
    maxmemory-policy: allkeys-lru
    appendfsync: "no"
    cluster-require-full-coverage: "no"
