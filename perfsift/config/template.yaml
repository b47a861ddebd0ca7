# perfsift reads this file from the current folder, or from --config. Every key is optional, and paths are relative
# to the file. To use a line that begins with `#~`, remove that mark and the space after it.
# The manual's page on settings describes each key.

store: store      # the folder for samples and results, or s3://bucket/folder
executor: auto    # `ray`, `local` (one process), or `auto`: your cluster, or else Ray only where it repays its start
#~ ray: {address: "10.0.0.5:6379"}
#~ s3: {region: eu-west-1, state: state}
#~ state: postgresql://perfsift@db.example/perfsift  # for several servers; without it, SQLite

retention:        # what becomes of old samples
  #~ prune_after: auto              # they keep their charts, and lose rare stacks; or an age, or `never`
  #~ thin_after: 30d                # they lose their labels and seconds
  #~ drop_after: 400d

notify:           # who is told of regressions; secrets come from the environment
  #~ pages: https://perfsift.example.com  # where people reach `perfsift serve`, for links
  #~ slack: [{webhook_env: SLACK_WEBHOOK}]

agent:            # how `perfsift agent` samples this machine
  #~ server: http://127.0.0.1:7420  # a `perfsift serve` to push to; without it, the agent writes to the store
  #~ rate: 99                       # samples per second of CPU time
  #~ sampler: auto
  #~ interval: 1m                   # how often samples reach the disk
  #~ spool: spool                   # the folder where they wait...
  #~ spool_size: 256MB              # ...up to this size
  #~ metrics: 127.0.0.1:7421        # for Prometheus, or `off`

# A service that has samples is scanned with the defaults even if it is not listed here.
services:
  #~ shop:
    #~ repo: ../shop                # a git checkout, bare clone or URL, so that commits can be named
    #~ commit_url: https://git.example.com/shop/commit/{commit}  # for links; without it, from the repo's origin
    #~ changes: changes.jsonl       # deploys and config changes; without it, revision labels or commit times serve
    #~ bin: 10m                     # the width of one point of a series, down to 1s
    #~ memory: 1GB                  # for its stacks in a scan; more than fit are pooled
    #~ cores: 400                   # how many the service keeps busy, to give sizes in cores too
    #~ core_price: 25               # of one core for a month, to give sizes in money too...
    #~ currency: USD                # ...with this name
    #~ check:                       # of each release; it is fine if...
      #~ margin: 1%                 # ...no function or endpoint rose by this share of the CPU...
      #~ even_margin: 10%           # ...and the whole did not rise evenly by this much
      #~ warm_up: 30s               # the least that is left out after a start
    #~ roots: [/srv/shop/*]         # folders that releases are unpacked into, left out of file names
    #~ processes:                   # what the agent samples: whatever fits one rule, and its children
      #~ - {unit: shop.service}
      #~ - {namespace: shop, labels: {app: web}}  # on Kubernetes
      #~ - {command: "*gunicorn*shop.wsgi*", cgroup: /docker/*}
    #~ revision: {env: GIT_SHA}     # or {file: REVISION}; without it, the process's git checkout
    #~ scrape:                      # Go services whose /debug/pprof `perfsift serve` fetches
      #~ - {targets: ["http://127.0.0.1:6060"], revision_path: /version}
    #~ domains:                     # code within which cost may move without being a regression
      #~ codecs: [shop/codec/*, "*.serialize"]
    #~ metrics:                     # latency, throughput and the like
      #~ - {name: latency, unit: s, prometheus: "http://127.0.0.1:9090", query: "job:latency_seconds:p99"}
    #~ requests:                    # their counts, unless the middleware or a table gives them
      #~ prometheus: http://127.0.0.1:9090
      #~ query: sum by (endpoint, revision) (rate(http_requests_total[1m]))
    #~ scans:
      #~ - name: steps
        #~ threshold: 0.05%         # the smallest rise to report, as a share of the service's CPU
        #~ every: 2h                # how often `perfsift serve` runs it; from cron, run `perfsift scan` as often
        #~ history: 10d             # shows each series' noise and seasons
        #~ analysis: 4h             # a rise is reported if it begins in here...
        #~ extended: 6h             # ...and lasts through this, up to the time of the scan
      #~ - name: creep
        #~ kind: long-term
        #~ relative_threshold: 10%  # as a share of the subroutine's own level
        #~ every: 1d
        #~ history: 6d
        #~ analysis: 4d
        #~ extended: 12h
        #~ method: call-tree        # or `fbdetect`, for the paper's stages alone
        #~ skip: []                 # stages to leave out, such as [seasonality]
        #~ false_discovery_rate: 1%
        #~ merge: [{cause: 0.4}, {stacks: 0.5}]
