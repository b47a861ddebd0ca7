store: /var/lib/perfsift/store
state: postgresql://perfsift@postgres/perfsift
agent:
  server: http://server:7420
  spool: /var/lib/perfsift-agent/spool
services:
  shop:
    processes: [{command: "*gunicorn*shop.wsgi*"}]
    revision: {env: GIT_COMMIT}
