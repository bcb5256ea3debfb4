apiVersion: v2
name: slotwise
description: An operator that runs Redis Cluster on Kubernetes
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
