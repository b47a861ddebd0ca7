# A server whose store is on S3 and whose scans run on a Ray cluster. See docs/ray.md.
#
# Install the KubeRay operator, and build one image with bash, git, wget, perfsift and `ray[default]`. Then:
#
#   kubectl create namespace perfsift
#   kubectl -n perfsift create secret generic perfsift-workers --from-literal=RAY_AUTH_TOKEN=... \
#     --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
#   kubectl -n perfsift create secret generic perfsift-tokens --from-literal=PERFSIFT_PUSH_TOKEN=... \
#     --from-literal=PERFSIFT_READ_TOKEN=... --from-literal=PERFSIFT_TRIAGE_TOKEN=...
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
  headGroupSpec:
    rayStartParams: {num-cpus: "0"}
    template:
      spec:
        containers:
          - name: head
            image: &image registry.example/perfsift-server:0.1.0
            envFrom: &environment
              - configMapRef: {name: perfsift-ray}
              - secretRef: {name: perfsift-workers}
            resources:
              limits: {cpu: "1", memory: 4Gi}
  workerGroupSpecs:
    - groupName: scans
      replicas: 2
      minReplicas: 1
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
  replicas: 1  # the state is one SQLite file
  selector:
    matchLabels: {app: perfsift-server}
  template:
    metadata:
      labels: {app: perfsift-server}
    spec:
      containers:
        - name: server
          image: registry.example/perfsift-server:0.1.0
          command: [bash, -c]
          args:
            # A scan must start on a node of the cluster. This one takes no tasks, and joins again if the head restarts.
            - |
              while true; do
                ray start --block --address perfsift-head-svc:6379 --num-cpus 0 --object-store-memory 536870912
                sleep 5
              done &
              exec perfsift serve --config /etc/perfsift/pipeline.yaml --host 0.0.0.0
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
            - {name: state, mountPath: /var/lib/perfsift}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - {name: settings, configMap: {name: perfsift-server}}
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
