{{/* The labels of a component, given as (list $ NAME). */}}
{{- define "perfsift.labels" -}}
{app.kubernetes.io/name: perfsift, app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}, app.kubernetes.io/component: {{ last . }}}
{{- end }}

{{/* Not empty if the store is on S3. */}}
{{- define "perfsift.onS3" -}}
{{ if hasPrefix "s3://" (.Values.settings.store | default "") }}yes{{ end }}
{{- end }}

{{- define "perfsift.serverSettings" -}}
{{- $database := printf "postgresql://perfsift@%s-postgresql/perfsift" .Release.Name }}
{{- $defaults := dict "store" "/var/lib/perfsift/store" "state" $database "s3" (dict "state" "/var/lib/perfsift/local") }}
{{- mergeOverwrite $defaults (omit .Values.settings "agent") | toYaml }}
{{- end }}

{{/* Only what an agent reads, since addresses of repositories and databases may hold passwords. Empty if it has no work. */}}
{{- define "perfsift.agentSettings" -}}
{{- $services := dict }}
{{- range $name, $service := .Values.settings.services }}
{{- if and $service $service.processes }}
{{- $_ := set $services $name (pick $service "processes" "revision" "roots") }}
{{- end }}
{{- end }}
{{- if $services }}
{{- $server := printf "http://%s-server:7420" .Release.Name }}
{{- $defaults := dict "server" $server "spool" "/var/lib/perfsift-agent/spool" "metrics" "0.0.0.0:7421" }}
{{- dict "agent" (mergeOverwrite $defaults (.Values.settings.agent | default dict)) "services" $services | toYaml }}
{{- end }}
{{- end }}
