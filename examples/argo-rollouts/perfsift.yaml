# A canary step that waits for perfsift's verdict: "slower" aborts the roll-out, "fine" lets it go on, and half an hour of
# "undecided" pauses it for a person. It needs Argo Rollouts 1.8, for consecutiveSuccessLimit.
#
# Put the server's read token in a secret:  kubectl create secret generic perfsift --from-literal=read-token=...
# Have the agent find the revision:         revision: {env: GIT_COMMIT}
apiVersion: argoproj.io/v1alpha1
kind: AnalysisTemplate
metadata:
  name: perfsift
spec:
  args:
    - {name: server, value: "http://perfsift:7420"}
    - {name: service}
    - {name: revision}
    - name: token
      valueFrom:
        secretKeyRef: {name: perfsift, key: read-token}
  metrics:
    - name: verdict
      initialDelay: 2m
      interval: 1m
      successCondition: result == "fine"
      failureCondition: result == "slower"
      consecutiveSuccessLimit: 1
      failureLimit: 0
      inconclusiveLimit: 28
      provider:
        web:
          url: "{{args.server}}/api/v1/check?service={{args.service}}&revision={{args.revision}}"
          headers:
            - {key: Authorization, value: "Bearer {{args.token}}"}
          jsonPath: "{$.verdict}"
---
apiVersion: argoproj.io/v1alpha1
kind: Rollout
metadata:
  name: shop
  labels:
    revision: 3f2a9c1 # your deploy sets this, the image's tag and GIT_COMMIT
spec:
  replicas: 10
  selector:
    matchLabels: {app: shop}
  template:
    metadata:
      labels: {app: shop}
    spec:
      containers:
        - name: shop
          image: shop:3f2a9c1
          env:
            - {name: GIT_COMMIT, value: 3f2a9c1}
  strategy:
    canary:
      steps:
        - setWeight: 20
        - analysis:
            templates:
              - templateName: perfsift
            args:
              - {name: service, value: shop}
              - name: revision
                valueFrom:
                  fieldRef: {fieldPath: "metadata.labels['revision']"}
