{{- $name := include "slotwise.name" . }}
{{- $clusters := include "slotwise.globalName" . }}
{{- $hosts := printf "%s.hosts" $clusters -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
  {{- with (.Values.serviceAccount).annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusters }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - {apiGroups: [slotwise.dev], resources: [redisclusters], verbs: [get, list, watch, patch]}
  - {apiGroups: [slotwise.dev], resources: [redisclusterbackups], verbs: [get, list, watch]}
  - {apiGroups: [slotwise.dev], resources: [redisclusters/status, redisclusterbackups/status], verbs: [patch]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, create, patch, delete]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, patch, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, patch, delete]}
  - {apiGroups: [""], resources: [services], verbs: [get, create, patch, delete]}
  # Under OwnerReferencesPermissionEnforcement, only who may delete an object may give it an owner.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [secrets], verbs: [get, create, update, delete]}
  # A bucket is reached with the identity of a ServiceAccount of its own namespace.
  - {apiGroups: [""], resources: [serviceaccounts/token], verbs: [create]}
  # Some of the reasons why a pod or a volume is not made are told only in events.
  - {apiGroups: [""], resources: [events], verbs: [list, create]}
  # On OpenShift, a namespace says which users its pods may run as.
  - {apiGroups: [""], resources: [namespaces], verbs: [get]}
{{- range .Values.watchNamespaces | default (list "") }}
---
{{ include "slotwise.binding" (dict "root" $ "kind" "ClusterRole" "role" $clusters "namespace" .) }}
{{- end }}
---
# A host tells its zone, and whether it is out of service.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $hosts }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
---
{{ include "slotwise.binding" (dict "root" $ "kind" "ClusterRole" "role" $hosts) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $name }}], verbs: [get, update]}
---
{{ include "slotwise.binding" (dict "root" $ "kind" "Role" "role" $name "namespace" .Release.Namespace) }}
