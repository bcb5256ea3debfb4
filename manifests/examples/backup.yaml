# A nightly backup of the cluster `demo`, and a new cluster from the newest.
apiVersion: slotwise.dev/v1alpha1
kind: RedisClusterBackup
metadata:
  name: nightly
spec:
  clusterName: demo
  schedule: 0 3 * * *
  keep: 14
  s3: {bucket: backups, region: eu-west-1, secretName: s3}
---
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: copy
spec:
  storage: {size: 2Gi}
  resources:
    limits: {memory: 512Mi}
  restore: {backup: nightly}
