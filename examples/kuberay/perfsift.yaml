# A server whose store is on S3 and whose scans run on a Ray cluster. See docs/ray.md.
#
# Install the KubeRay operator, push an image that has Ray's tools, and put its name below:
#
#   docker build -f examples/kubernetes/Dockerfile --target ray -t registry.example/perfsift-ray:0.1.0 .
#   kubectl create namespace perfsift
#   kubectl -n perfsift create secret generic perfsift-workers --from-literal=RAY_AUTH_TOKEN=... \
#     --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl -n perfsift create secret generic perfsift-tokens --from-literal=PERFSIFT_PUSH_TOKEN=... \
#     --from-literal=PERFSIFT_READ_TOKEN=... --from-literal=PERFSIFT_TRIAGE_TOKEN=...
#   kubectl -n perfsift create secret generic perfsift-git --from-literal=credentials=https://USER:TOKEN@git.example
#   kubectl -n perfsift apply -f perfsift.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: perfsift-server
data:
  pipeline.yaml: |
    store: s3://example-profiles/perfsift
    s3: {region: eu-west-1, state: /var/lib/perfsift}
    retention: {thin_after: 3d, drop_after: 90d}
    ray: {address: "perfsift-head-svc:6379"}
    services:
      shop:
        repo: https://git.example/shop.git  # the server keeps a copy on its volume; workers need none
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: perfsift-ray
data:
  RAY_AUTH_MODE: token
  RAY_USAGE_STATS_ENABLED: "0"
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: perfsift
spec:
  enableInTreeAutoscaling: true
  autoscalerOptions:
    idleTimeoutSeconds: 300
    envFrom: &environment
      - configMapRef: {name: perfsift-ray}
      - secretRef: {name: perfsift-workers}
  headGroupSpec:
    rayStartParams: {num-cpus: "0"}
    template:
      spec:
        containers:
          - name: head
            image: &image registry.example/perfsift-ray:0.1.0
            envFrom: *environment
            resources:
              limits: {cpu: "1", memory: 4Gi}
  workerGroupSpecs:
    - groupName: scans
      replicas: 0
      minReplicas: 0  # a scan waits while workers start
      maxReplicas: 16
      rayStartParams: {object-store-memory: "536870912"}  # workers read their own shards, so little passes through it
      template:
        spec:
          containers:
            - name: worker
              image: *image
              envFrom: *environment
              resources:
                limits: {cpu: "4", memory: 12Gi}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: perfsift
spec:
  serviceName: perfsift
  replicas: 1  # more need `state: postgresql://…` in the settings
  selector:
    matchLabels: {app: perfsift-server}
  template:
    metadata:
      labels: {app: perfsift-server}
    spec:
      securityContext: {fsGroup: 7420}
      containers:
        - name: server
          image: registry.example/perfsift-ray:0.1.0
          command: [bash, -c]
          args:
            # A scan must start on a node of the cluster. This one takes no tasks, and joins again if the head restarts.
            - |
              while true; do
                ray start --block --address perfsift-head-svc:6379 --num-cpus 0 --object-store-memory 536870912
                sleep 5
              done &
              exec perfsift serve --config /etc/perfsift/pipeline.yaml --host 0.0.0.0
          env:
            - {name: GIT_CONFIG_COUNT, value: "1"}
            - {name: GIT_CONFIG_KEY_0, value: credential.helper}
            - {name: GIT_CONFIG_VALUE_0, value: store --file /etc/perfsift-git/credentials}
          envFrom:
            - configMapRef: {name: perfsift-ray}
            - secretRef: {name: perfsift-workers}
            - secretRef: {name: perfsift-tokens}
          ports:
            - {name: http, containerPort: 7420}
          readinessProbe:
            httpGet: {path: /healthz, port: http}
          resources:
            limits: {cpu: "2", memory: 6Gi}
          volumeMounts:
            - {name: settings, mountPath: /etc/perfsift}
            - {name: git, mountPath: /etc/perfsift-git}
            - {name: state, mountPath: /var/lib/perfsift}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - {name: settings, configMap: {name: perfsift-server}}
        - {name: git, secret: {secretName: perfsift-git}}
        - {name: shared-memory, emptyDir: {medium: Memory}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: perfsift
spec:
  selector: {app: perfsift-server}
  ports:
    - {name: http, port: 7420}
