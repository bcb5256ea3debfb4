apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "slotwise.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "slotwise.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "slotwise.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "slotwise.name" . }}
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: operator
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          ports:
            - {name: http, containerPort: 9121, protocol: TCP}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: SLOTWISE_NODE_IMAGE
              value: "{{ .Values.nodeImage.repository }}:{{ .Values.nodeImage.tag | default .Chart.AppVersion }}"
            - name: SLOTWISE_LOG_LEVEL
              value: {{ .Values.logLevel }}
            - name: SLOTWISE_LOG_FORMAT
              value: {{ .Values.logFormat }}
            {{- with .Values.watchNamespaces }}
            - name: SLOTWISE_NAMESPACES
              value: {{ join "," . | quote }}
            {{- end }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
