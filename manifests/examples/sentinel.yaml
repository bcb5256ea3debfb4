# In place of a primary, two replicas and their Sentinels.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: single
spec:
  replicas: 1
  followersPerShard: 2
  sentinel: {masterName: mymaster}
