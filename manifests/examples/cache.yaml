# It has no volumes, and evicts keys at three quarters of its memory. Followers keep the keys through a rollout.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: cache
spec:
  storage: {enabled: false}
  resources:
    limits: {memory: 1Gi, ephemeral-storage: 2Gi} # a follower spools a full sync into its emptyDir
  config:
    maxmemory-policy: allkeys-lru
    cluster-require-full-coverage: "no"
