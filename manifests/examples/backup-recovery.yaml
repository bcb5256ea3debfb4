# A cluster that fills itself from its newest backup when these manifests are applied again after the loss of the
# namespace. The bucket is reached as a ServiceAccount, with no static key.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: backup
automountServiceAccountToken: false
---
apiVersion: slotwise.dev/v1alpha1
kind: RedisClusterBackup
metadata:
  name: orders-nightly
spec:
  clusterName: orders
  schedule: 0 3 * * *
  prefix: shop
  s3:
    bucket: backups
    region: eu-west-1
    workloadIdentity: {serviceAccountName: backup, roleArn: "arn:aws:iam::111122223333:role/shop-backup"}
---
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: orders
spec:
  storage: {size: 2Gi}
  resources:
    limits: {memory: 512Mi}
  # Remove ifNoBackup once the first backup exists.
  restore: {backup: orders-nightly, ifNoBackup: StartEmpty}
