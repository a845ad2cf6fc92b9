# Each case is well for ten minutes, and then unwell.
rule_files: [alerts.yml]
tests:
  - name: FogcacheServiceDown
    interval: 1m
    input_series:
      - {series: 'up{job="fap",instance="fap-1"}', values: 1x10 0x120}
      - {series: 'up{job="devices",instance="load"}', values: 0x130}
    promql_expr_test:
      - {eval_time: 10m, expr: &ServiceDown 'count(ALERTS{alertname="FogcacheServiceDown",alertstate="firing"})'}
      - {eval_time: 13m, expr: *ServiceDown, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheNoFapReady
    interval: 1m
    input_series:
      - {series: 'fogcache_ready{instance="fap-1"}', values: 1x10 stale}
      - {series: 'fogcache_ready{instance="fap-2"}', values: 0x130}
    promql_expr_test:
      - {eval_time: 10m, expr: &NoFapReady 'count(ALERTS{alertname="FogcacheNoFapReady",alertstate="firing"})'}
      - {eval_time: 13m, expr: *NoFapReady, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheFapNotReady
    interval: 1m
    input_series:
      - {series: 'fogcache_ready{instance="fap-1"}', values: 1x10 0x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &FapNotReady 'count(ALERTS{alertname="FogcacheFapNotReady",alertstate="firing"})'}
      - {eval_time: 17m, expr: *FapNotReady, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheHeadMissing
    interval: 1m
    input_series:
      - {series: 'fogcache_head{instance="fap-1"}', values: 1x10 0x120}
      - {series: 'fogcache_head{instance="fap-2"}', values: 0x130}
    promql_expr_test:
      - {eval_time: 10m, expr: &HeadMissing 'count(ALERTS{alertname="FogcacheHeadMissing",alertstate="firing"})'}
      - {eval_time: 13m, expr: *HeadMissing, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheRegionStoreDown
    interval: 1m
    input_series:
      - {series: 'fogcache_region_store_up{instance="fap-1"}', values: 1x10 0x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &RegionStoreDown 'count(ALERTS{alertname="FogcacheRegionStoreDown",alertstate="firing"})'}
      - {eval_time: 13m, expr: *RegionStoreDown, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheStoreFull
    interval: 1m
    input_series:
      - {series: 'fogcache_store_full{instance="fap-1"}', values: 0x10 1x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &StoreFull 'count(ALERTS{alertname="FogcacheStoreFull",alertstate="firing"})'}
      - {eval_time: 17m, expr: *StoreFull, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheErrors
    interval: 1m
    input_series:
      - {series: 'fogcache_requests_total{outcome="error"}', values: 0x10 0+100x120}
      - {series: 'fogcache_requests_total{outcome="hit"}', values: 0+900x130}
    promql_expr_test:
      - {eval_time: 10m, expr: &Errors 'count(ALERTS{alertname="FogcacheErrors",alertstate="firing"})'}
      - {eval_time: 25m, expr: *Errors, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheDecidingWithoutPredictor
    interval: 1m
    input_series:
      - {series: 'fogcache_prediction_failures_total', values: 0x10 5+5x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &DecidingWithoutPredictor 'count(ALERTS{alertname="FogcacheDecidingWithoutPredictor",alertstate="firing"})'}
      - {eval_time: 25m, expr: *DecidingWithoutPredictor, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheLearnerBehind
    interval: 1m
    input_series:
      - {series: 'fogcache_predictor_queued_jobs', values: 3x10 5000x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &LearnerBehind 'count(ALERTS{alertname="FogcacheLearnerBehind",alertstate="firing"})'}
      - {eval_time: 25m, expr: *LearnerBehind, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheEventsDropped
    interval: 1m
    input_series:
      - {series: 'fogcache_dropped_events_total', values: 0x10 600+600x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &EventsDropped 'count(ALERTS{alertname="FogcacheEventsDropped",alertstate="firing"})'}
      - {eval_time: 25m, expr: *EventsDropped, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheTrailsLru
    interval: 1m
    input_series:
      - {series: 'fogcache_shadow_hits_total{policy="lru",capacity="1"}', values: 0+500x130}
      - {series: 'fogcache_shadow_hits_total{policy="live",capacity="1"}', values: 0+600x10 6400+400x120}
      - {series: 'fogcache_shadow_requests_total', values: 0+1000x130}
    promql_expr_test:
      - {eval_time: 10m, expr: &TrailsLru 'count(ALERTS{alertname="FogcacheTrailsLru",alertstate="firing"})'}
      - {eval_time: 2h, expr: *TrailsLru, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcachePlannerFailing
    interval: 1m
    input_series:
      - {series: 'fogcache_planner_failures_total', values: 0x10 1+1x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &PlannerFailing 'count(ALERTS{alertname="FogcachePlannerFailing",alertstate="firing"})'}
      - {eval_time: 13m, expr: *PlannerFailing, exp_samples: [{labels: '{}', value: 1}]}
  - name: FogcacheWrongTokens
    interval: 1m
    input_series:
      - {series: 'fogcache_control_refusals_total{cause="token"}', values: 0x10 60+60x120}
    promql_expr_test:
      - {eval_time: 10m, expr: &WrongTokens 'count(ALERTS{alertname="FogcacheWrongTokens",alertstate="firing"})'}
      - {eval_time: 25m, expr: *WrongTokens, exp_samples: [{labels: '{}', value: 1}]}
