# Follows a running cluster of three shards, ready to take over from it.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: successor
spec:
  replicas: 3
  passwordSecret: {name: old-redis}
  adopt: {address: "old-redis:6379"}
