{{- $settings := include "perfsift.agentSettings" . }}
{{- if $settings }}
{{- $name := printf "%s-agent" .Release.Name }}
{{- $role := printf "%s-%s" .Release.Namespace $name }}
{{- $labels := include "perfsift.labels" (list $ "agent") }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
data:
  pipeline.yaml: |
    {{- $settings | nindent 4 }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $role }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $role }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $role }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ $name }}
spec:
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
      annotations:
        checksum/settings: {{ sha256sum $settings | quote }}
        prometheus.io/scrape: "true"
        prometheus.io/port: "7421"
    spec:
      hostPID: true
      serviceAccountName: {{ $name }}
      nodeSelector: {{ toJson .Values.agent.nodeSelector }}
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: {{ required "set agent.image" .Values.agent.image | quote }}
          args: [agent, --config, /etc/perfsift/pipeline.yaml, --label, "host=$(NODE_NAME)"]
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: PERFSIFT_PUSH_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ .Values.secret | quote }}, key: PERFSIFT_PUSH_TOKEN}
          ports:
            - {name: metrics, containerPort: 7421}
          livenessProbe:
            httpGet: {path: /metrics, port: metrics}
            initialDelaySeconds: 30
            periodSeconds: 60
            timeoutSeconds: 10
          resources: {{ toJson .Values.agent.resources }}
          securityContext:
            runAsUser: 0  # Kubernetes gives added capabilities to no other user
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, SYS_PTRACE, DAC_READ_SEARCH]
            # The default profiles keep a container from bpf, perf_event_open, and other containers' entries in /proc.
            seccompProfile: {type: Unconfined}
            appArmorProfile: {type: Unconfined}
          volumeMounts:
            - {name: settings, mountPath: /etc/perfsift, readOnly: true}
            - {name: spool, mountPath: /var/lib/perfsift-agent}
            - {name: temporary, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: {{ $name }}}
        - name: spool  # on the node, so that it outlives the pod
          hostPath: {path: /var/lib/{{ $role }}, type: DirectoryOrCreate}
        - name: temporary
          emptyDir: {}
{{- end }}
