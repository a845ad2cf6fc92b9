# `promtool test rules alerts.test.yml` tests these. Each has an `action`: what to do about it.
groups:
  - name: fogcache
    rules:
      - alert: FogcacheServiceDown
        expr: up{job=~"fap|predictor|learner"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          action: Read its log and restart it. The region serves on without it.
      - alert: FogcacheNoFapReady
        expr: (sum(fogcache_ready) or vector(0)) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No F-AP is ready.
          action: Run `fogcache status` for the causes. Send clients to the origin if none answers.
      - alert: FogcacheFapNotReady
        expr: fogcache_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready."
          action: Its /readyz names the cause. If it was drained, stop it or undo that.
      - alert: FogcacheHeadMissing
        expr: sum(fogcache_head) != 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The region has {{ $value }} heads, so nothing new is cached as it should be.
          action: Check that every F-AP reaches the region store and the other F-APs.
      - alert: FogcacheRegionStoreDown
        expr: min(fogcache_region_store_up) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: An F-AP does not reach the region store.
          action: Bring it back before the head fails. Until then nothing is learned.
      - alert: FogcacheStoreFull
        expr: max_over_time(fogcache_store_full[2m]) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The Redis of {{ $labels.instance }} takes no writes.
          action: Give it more memory or disk, or lower FOGCACHE_CAPACITY.
      - alert: FogcacheErrors
        expr: >-
          sum(rate(fogcache_requests_total{outcome="error"}[5m]))
          / sum(rate(fogcache_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests fail."
          action: Check the origin and the backhaul. The F-APs log each failed fetch.
      - alert: FogcacheDecidingWithoutPredictor
        expr: sum(rate(fogcache_prediction_failures_total[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The head decides without the predictor.
          action: Check the predictor's log and load, and that it has the F-APs' policy.
      - alert: FogcacheLearnerBehind
        expr: fogcache_predictor_queued_jobs > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Training jobs are piling up.
          action: Start another learner, or raise FOGCACHE_MIN_SAMPLES.
      - alert: FogcacheEventsDropped
        expr: sum(rate(fogcache_dropped_events_total[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The head does not keep up, so some misses are not cached.
          action: Lower FOGCACHE_LEARNED_HITS, or split the region; see docs/sizing.md.
      - alert: FogcacheTrailsLru
        expr: >-
          (sum(rate(fogcache_shadow_hits_total{policy="lru",capacity="1"}[30m]))
          - sum(rate(fogcache_shadow_hits_total{policy="live"}[30m])))
          / sum(rate(fogcache_shadow_requests_total[30m])) > 0.05
        for: 1h
        labels: {severity: info}
        annotations:
          summary: LRU would hit {{ $value | humanizePercentage }} of requests more.
          action: Look for short lifetimes and purges, which shadows ignore; else change the policy.
      - alert: FogcachePlannerFailing
        expr: increase(fogcache_planner_failures_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The planner makes no plan, so the cache no longer changes.
          action: Run `fogcache status` for the cause. If q-learning has outgrown its table, use q-vfa.
      - alert: FogcacheWrongTokens
        expr: sum(rate(fogcache_control_refusals_total{cause="token"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Control ports are called with wrong tokens.
          action: Finish the rotation if one is under way. If not, find who can reach those ports.
