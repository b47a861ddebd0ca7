{{- if not .Values.settings.state }}
{{- $name := printf "%s-postgresql" .Release.Name }}
{{- $labels := include "perfsift.labels" (list $ "postgresql") }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
spec:
  serviceName: {{ $name }}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: postgresql
          image: {{ .Values.postgresql.image | quote }}
          env:
            - {name: POSTGRES_USER, value: perfsift}
            - {name: PGDATA, value: /var/lib/postgresql/data/pgdata}  # the volume's root may hold lost+found
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ .Values.secret | quote }}, key: PGPASSWORD}
          ports:
            - {name: postgresql, containerPort: 5432}
          readinessProbe:
            exec: {command: [pg_isready, --host, 127.0.0.1, --username, perfsift]}
          resources: {{ toJson .Values.postgresql.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/postgresql/data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: {{ .Values.postgresql.storage }}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
spec:
  selector: {{ $labels }}
  ports:
    - {name: postgresql, port: 5432}
{{- end }}
