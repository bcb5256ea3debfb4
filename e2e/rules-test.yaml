# For `promtool test rules`. Each alert has a series that raises it, and one that must not.
rule_files: [../charts/slotwise/monitoring/rules.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'redis_cluster_state{namespace="n", rediscluster="bad", pod="bad-0-0"}', values: 0+0x20}
      - {series: 'redis_cluster_state{namespace="n", rediscluster="good", pod="good-0-0"}', values: 1+0x20}
      - {series: 'redis_cluster_state{namespace="n", rediscluster="good", pod="good-0-1"}', values: 0+0x20}
      - {series: 'slotwise_cluster_degraded{namespace="n", rediscluster="bad"}', values: 1+0x20}
      - {series: 'slotwise_cluster_degraded{namespace="n", rediscluster="good"}', values: 0+0x15 1+0x4}
      - {series: 'redis_master_link_up{namespace="n", rediscluster="bad", pod="bad-0-1"}', values: 0+0x20}
      - {series: 'redis_master_link_up{namespace="n", pod="other-redis"}', values: 0+0x20}
      - {series: 'redis_memory_used_bytes{namespace="n", rediscluster="bad", pod="bad-0-0"}', values: 95+0x20}
      - {series: 'redis_memory_max_bytes{namespace="n", rediscluster="bad", pod="bad-0-0"}', values: 100+0x20}
      - {series: 'redis_instance_info{namespace="n", pod="bad-0-0", maxmemory_policy="noeviction"}', values: 1+0x20}
      - {series: 'redis_memory_used_bytes{namespace="n", rediscluster="good", pod="good-0-0"}', values: 95+0x20}
      - {series: 'redis_memory_max_bytes{namespace="n", rediscluster="good", pod="good-0-0"}', values: 100+0x20}
      - {series: 'redis_instance_info{namespace="n", pod="good-0-0", maxmemory_policy="allkeys-lru"}', values: 1+0x20}
      - {series: 'redis_memory_used_bytes{namespace="n", rediscluster="good", pod="good-0-1"}', values: 95+0x20}
      - {series: 'redis_memory_max_bytes{namespace="n", rediscluster="good", pod="good-0-1"}', values: 0+0x20}
      - {series: 'redis_instance_info{namespace="n", pod="good-0-1", maxmemory_policy="noeviction"}', values: 1+0x20}
      - {series: 'redis_aof_last_write_status{namespace="n", rediscluster="bad", pod="bad-0-0"}', values: 0+0x20}
      - {series: 'redis_aof_last_write_status{namespace="n", rediscluster="good", pod="good-0-0"}', values: 1+0x20}
      - {series: 'slotwise_backup_failing{namespace="n", rediscluster="bad", backup="nightly"}', values: 1+0x20}
      - {series: 'slotwise_backup_failing{namespace="n", rediscluster="good", backup="hourly"}', values: 0+0x15 1+0x4}
      - {series: 'slotwise_cluster_last_refresh_timestamp_seconds{namespace="n", rediscluster="bad"}', values: 0+60x15 900+0x4}
      - {series: 'slotwise_cluster_last_refresh_timestamp_seconds{namespace="n", rediscluster="good"}', values: 0+60x20}
      - {series: 'slotwise_operator_leader', values: 1+0x10 0+0x10}
    alert_rule_test:
      - {eval_time: 10m, alertname: SlotwiseOperatorDown, exp_alerts: []}
      - eval_time: 20m
        alertname: SlotwiseClusterDown
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", rediscluster: bad}
            exp_annotations: {summary: "No node of n/bad serves keys."}
      - eval_time: 20m
        alertname: SlotwiseStatusStale
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", rediscluster: bad}
            exp_annotations: {summary: "No operator refreshes the status of n/bad, so it may be wrong."}
      - eval_time: 20m
        alertname: SlotwiseClusterDegraded
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", rediscluster: bad}
            exp_annotations: {summary: "n/bad is degraded, and its conditions say why."}
      - eval_time: 20m
        alertname: SlotwiseFollowerBehind
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", rediscluster: bad, pod: bad-0-1}
            exp_annotations: {summary: "n/bad-0-1 is not in sync with its primary."}
      - eval_time: 20m
        alertname: SlotwiseMemoryNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", rediscluster: bad, pod: bad-0-0}
            exp_annotations: {summary: "n/bad-0-0 will refuse writes when it reaches maxmemory."}
      - eval_time: 20m
        alertname: SlotwiseDiskFailing
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", rediscluster: bad, pod: bad-0-0}
            exp_annotations: {summary: "n/bad-0-0 cannot write its AOF, and refuses writes."}
      - eval_time: 20m
        alertname: SlotwiseBackupFailing
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", rediscluster: bad, backup: nightly}
            exp_annotations: {summary: "The backup n/nightly keeps failing."}
      - eval_time: 20m
        alertname: SlotwiseOperatorDown
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "No operator leads, so nothing heals or scales."}
  # No node of the first two runs, and the operator cannot reach those of the third.
  - interval: 1m
    input_series:
      - {series: 'slotwise_cluster_shards{namespace="n", rediscluster="gone"}', values: 0+0x5}
      - {series: 'slotwise_cluster_degraded{namespace="n", rediscluster="gone"}', values: 1+0x5}
      - {series: 'slotwise_cluster_shards{namespace="n", rediscluster="hibernated"}', values: 0+0x5}
      - {series: 'slotwise_cluster_degraded{namespace="n", rediscluster="hibernated"}', values: 0+0x5}
      - {series: 'slotwise_cluster_shards{namespace="n", rediscluster="hidden"}', values: 0+0x5}
      - {series: 'slotwise_cluster_degraded{namespace="n", rediscluster="hidden"}', values: 1+0x5}
      - {series: 'redis_cluster_state{namespace="n", rediscluster="hidden", pod="hidden-0-0"}', values: 1+0x5}
    alert_rule_test:
      - eval_time: 5m
        alertname: SlotwiseClusterDown
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", rediscluster: gone}
            exp_annotations: {summary: "No node of n/gone serves keys."}
  # Nodes that tell their data from their buffers, and know their volumes.
  - interval: 1m
    input_series:
      - {series: 'redis_instance_info{namespace="n", pod="buffers", maxmemory_policy="noeviction"}', values: 1+0x9}
      - {series: 'redis_memory_used_bytes{namespace="n", rediscluster="c", pod="buffers"}', values: 120+0x9}
      - {series: 'redis_memory_max_bytes{namespace="n", rediscluster="c", pod="buffers"}', values: 100+0x9}
      - {series: 'redis_memory_used_data_bytes{namespace="n", rediscluster="c", pod="buffers"}', values: 50+0x9}
      - {series: 'redis_memory_max_effective_bytes{namespace="n", rediscluster="c", pod="buffers"}', values: 100+0x9}
      - {series: 'redis_volume_max_data_bytes{namespace="n", rediscluster="c", pod="buffers"}', values: 0+0x9}
      - {series: 'redis_volume_state{namespace="n", rediscluster="c", pod="buffers", state="ok"}', values: 1+0x9}
      - {series: 'redis_volume_state{namespace="n", rediscluster="c", pod="buffers", state="full"}', values: 0+0x9}
      - {series: 'redis_instance_info{namespace="n", pod="capped", maxmemory_policy="noeviction"}', values: 1+0x9}
      - {series: 'redis_memory_used_data_bytes{namespace="n", rediscluster="c", pod="capped"}', values: 95+0x9}
      - {series: 'redis_memory_max_effective_bytes{namespace="n", rediscluster="c", pod="capped"}', values: 100+0x9}
      - {series: 'redis_instance_info{namespace="n", pod="unlimited", maxmemory_policy="noeviction"}', values: 1+0x9}
      - {series: 'redis_memory_used_data_bytes{namespace="n", rediscluster="c", pod="unlimited"}', values: 95+0x9}
      - {series: 'redis_memory_max_effective_bytes{namespace="n", rediscluster="c", pod="unlimited"}', values: 0+0x9}
      - {series: 'redis_volume_max_data_bytes{namespace="n", rediscluster="c", pod="unlimited"}', values: 100+0x9}
      - {series: 'redis_instance_info{namespace="n", pod="cache", maxmemory_policy="allkeys-lru"}', values: 1+0x9}
      - {series: 'redis_memory_used_data_bytes{namespace="n", rediscluster="c", pod="cache"}', values: 100+0x9}
      - {series: 'redis_memory_max_effective_bytes{namespace="n", rediscluster="c", pod="cache"}', values: 100+0x9}
      - {series: 'redis_volume_max_data_bytes{namespace="n", rediscluster="c", pod="cache"}', values: 100+0x9}
      - {series: 'redis_volume_state{namespace="n", rediscluster="c", pod="cache", state="nearly-full"}', values: 1+0x9}
      - {series: 'redis_instance_info{namespace="n", pod="crowded", maxmemory_policy="noeviction"}', values: 1+0x9}
      - {series: 'redis_volume_state{namespace="n", rediscluster="c", pod="crowded", state="nearly-full"}', values: 1+0x9}
      - {series: 'redis_instance_info{namespace="n", pod="filled", maxmemory_policy="allkeys-lru"}', values: 1+0x9}
      - {series: 'redis_volume_state{namespace="n", rediscluster="c", pod="filled", state="full"}', values: 1+0x9}
    alert_rule_test:
      - eval_time: 9m
        alertname: SlotwiseMemoryNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", rediscluster: c, pod: capped}
            exp_annotations: {summary: "n/capped will refuse writes when it reaches maxmemory."}
      - eval_time: 9m
        alertname: SlotwiseVolumeNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, namespace: "n", rediscluster: c, pod: crowded}
            exp_annotations: {summary: "The volume of n/crowded is nearly full: raise spec.storage.size."}
          - exp_labels: {severity: warning, namespace: "n", rediscluster: c, pod: unlimited}
            exp_annotations: {summary: "The volume of n/unlimited is nearly full: raise spec.storage.size."}
      - eval_time: 9m
        alertname: SlotwiseVolumeFull
        exp_alerts:
          - exp_labels: {severity: critical, namespace: "n", rediscluster: c, pod: filled}
            exp_annotations: {summary: "The volume of n/filled is full, and writes are refused."}
