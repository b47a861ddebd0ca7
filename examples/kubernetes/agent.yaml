# The agent on every node. See docs/agent.md. Build the image from the Dockerfile beside this file, and then:
#
#   kubectl create namespace perfsift
#   kubectl label namespace perfsift pod-security.kubernetes.io/enforce=privileged
#   kubectl -n perfsift create secret generic perfsift --from-literal=push-token=...
#   kubectl -n perfsift apply -f agent.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: perfsift-agent
data:
  pipeline.yaml: |
    agent:
      server: https://perfsift.example:7420
      spool: /var/lib/perfsift-agent/spool
      metrics: 0.0.0.0:7421
    services:
      shop:
        processes:
          - {namespace: shop, labels: {app.kubernetes.io/name: shop}}  # the image's tag gives the revision
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: perfsift-agent
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: perfsift-agent
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: perfsift-agent
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: perfsift-agent}
subjects:
  - {kind: ServiceAccount, name: perfsift-agent, namespace: perfsift}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: perfsift-agent
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: perfsift-agent}
  template:
    metadata:
      labels: {app.kubernetes.io/name: perfsift-agent}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7421"}
    spec:
      hostPID: true
      serviceAccountName: perfsift-agent
      nodeSelector: {kubernetes.io/os: linux, kubernetes.io/arch: amd64}
      tolerations:
        - operator: Exists
      containers:
        - name: agent
          image: registry.example/perfsift-agent:0.1.0
          args: [agent, --config, /etc/perfsift/pipeline.yaml, --label, "host=$(NODE_NAME)"]
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
            - name: PERFSIFT_PUSH_TOKEN
              valueFrom:
                secretKeyRef: {name: perfsift, key: push-token}
          ports:
            - {name: metrics, containerPort: 7421}
          livenessProbe:
            httpGet: {path: /metrics, port: metrics}
            initialDelaySeconds: 30
            periodSeconds: 60
            timeoutSeconds: 10
          resources:
            requests: {cpu: 20m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsUser: 0 # Kubernetes gives added capabilities to no other user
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
        - name: temporary # for py-spy, on a node whose kernel refuses the eBPF sampler
          emptyDir: {}
        - name: settings
          configMap: {name: perfsift-agent}
        - name: spool # on the node, so that it outlives the pod
          hostPath: {path: /var/lib/perfsift-agent, type: DirectoryOrCreate}
