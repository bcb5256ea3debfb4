{{- /* Kubernetes adds these rules to its own roles. Whoever may write a RedisCluster can have pods made and Secrets
mounted in its namespace, so only the roles that may do both already get that right. */}}
{{- $name := include "slotwise.globalName" . -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}.view
  labels: {{- include "slotwise.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {apiGroups: [slotwise.dev], resources: [redisclusters, redisclusters/scale, redisclusterbackups], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}.edit
  labels: {{- include "slotwise.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [slotwise.dev]
    resources: [redisclusters, redisclusters/scale, redisclusterbackups]
    verbs: [create, update, patch, delete, deletecollection]
