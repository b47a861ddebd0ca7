{{- $name := printf "%s-server" .Release.Name }}
{{- $labels := include "perfsift.labels" (list $ "server") }}
{{- $settings := include "perfsift.serverSettings" . }}
{{- $onS3 := include "perfsift.onS3" . }}
{{- if and (gt (int .Values.server.replicas) 1) (not $onS3) }}
{{- fail "several servers need one bucket: set settings.store to s3://bucket/folder" }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-settings
stringData:
  pipeline.yaml: |
    {{- $settings | nindent 4 }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  annotations: {{ toJson .Values.server.annotations }}
automountServiceAccountToken: false
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
spec:
  replicas: {{ .Values.server.replicas }}
  strategy: {type: {{ if $onS3 }}RollingUpdate{{ else }}Recreate{{ end }}}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
      annotations: {checksum/settings: {{ sha256sum $settings | quote }}}  # a server reads them only as it starts
    spec:
      serviceAccountName: {{ $name }}
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 7420, fsGroup: 7420, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ $labels }}
      containers:
        - name: server
          image: {{ required "set server.image" .Values.server.image | quote }}
          args: [serve, --config, /etc/perfsift/pipeline.yaml, --host, 0.0.0.0]
          envFrom:
            - secretRef: {name: {{ .Values.secret | quote }}}
          ports:
            - {name: http, containerPort: 7420}
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources: {{ toJson .Values.server.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/perfsift, readOnly: true}
            - {name: data, mountPath: /var/lib/perfsift}
            - {name: temporary, mountPath: /tmp}
      volumes:
        - name: settings
          secret: {secretName: {{ $name }}-settings}
        - name: temporary
          emptyDir: {}
        - name: data
          {{- if $onS3 }}
          emptyDir: {}  # only copies of repositories
          {{- else }}
          persistentVolumeClaim: {claimName: {{ $name }}}
          {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
spec:
  selector: {{ $labels }}
  ports:
    - {name: http, port: 7420, targetPort: http}
---
{{- if $onS3 }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{ $labels }}
{{- else }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}
  annotations: {helm.sh/resource-policy: keep}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: {{ .Values.server.storage }}}
{{- end }}
