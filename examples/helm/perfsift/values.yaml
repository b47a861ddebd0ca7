# See docs/deploying.md.

# A Secret of yours. The servers get all its keys as variables: PERFSIFT_PUSH_TOKEN, PERFSIFT_READ_TOKEN,
# PERFSIFT_TRIAGE_TOKEN, PGPASSWORD, and any others, such as AWS_ACCESS_KEY_ID. The agents get only the first.
secret: perfsift

# What goes into pipeline.yaml. The chart fills in `state`, the local folders and the agent's `server`.
settings:
  # store: s3://example-profiles/perfsift   # without it, a volume, and so one server
  services: {}
  #   shop:
  #     repo: https://git.example/shop.git
  #     processes: [{namespace: shop, labels: {app.kubernetes.io/name: shop}}]

server:
  image: ""  # required
  replicas: 1
  storage: 50Gi  # unless the store is on S3
  annotations: {}  # of its service account, such as a role for S3
  resources:
    requests: {cpu: 500m, memory: 2Gi}
    limits: {memory: 6Gi}

agent:  # it runs once a service has `processes`
  image: ""  # required then
  nodeSelector: {kubernetes.io/os: linux}
  resources:
    requests: {cpu: 20m, memory: 128Mi}
    limits: {memory: 512Mi}

postgresql:  # one instance, unless `settings.state` names a database of yours
  image: postgres:17
  storage: 10Gi
  resources:
    requests: {cpu: 100m, memory: 256Mi}
