groups:
  - name: slotwise
    rules:
      - alert: SlotwiseClusterDown
        # Where no node is left to scrape, the operator's word counts.
        expr: >-
          (max by (namespace, rediscluster) (redis_cluster_state{rediscluster!=""})
          or max by (namespace, rediscluster) (slotwise_cluster_shards and slotwise_cluster_degraded == 1)) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No node of {{ $labels.namespace }}/{{ $labels.rediscluster }} serves keys."}
      - alert: SlotwiseClusterDegraded
        expr: >-
          slotwise_cluster_degraded == 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.namespace }}/{{ $labels.rediscluster }} is degraded, and its conditions say why."}
      - alert: SlotwiseFollowerBehind
        expr: >-
          redis_master_link_up{rediscluster!=""} == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.namespace }}/{{ $labels.pod }} is not in sync with its primary."}
      - alert: SlotwiseMemoryNearlyFull
        # Nodes of version 0.1.0 have only the second pair of metrics.
        expr: >-
          (redis_memory_used_data_bytes{rediscluster!=""} / (redis_memory_max_effective_bytes > 0)
          or redis_memory_used_bytes{rediscluster!=""} / (redis_memory_max_bytes > 0)) > 0.9
          and on (namespace, pod) redis_instance_info{maxmemory_policy!~"allkeys-.*"}
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.namespace }}/{{ $labels.pod }} will refuse writes when it reaches maxmemory."}
      - alert: SlotwiseVolumeNearlyFull
        expr: >-
          (redis_memory_used_data_bytes{rediscluster!=""} / (redis_volume_max_data_bytes > 0) > 0.9
          or max without (state) (redis_volume_state{rediscluster!="", state="nearly-full"}) == 1)
          and on (namespace, pod) redis_instance_info{maxmemory_policy!~"allkeys-.*"}
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The volume of {{ $labels.namespace }}/{{ $labels.pod }} is nearly full: raise spec.storage.size."}
      - alert: SlotwiseVolumeFull
        expr: >-
          max without (state) (redis_volume_state{rediscluster!="", state="full"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The volume of {{ $labels.namespace }}/{{ $labels.pod }} is full, and writes are refused."}
      - alert: SlotwiseDiskFailing
        expr: >-
          redis_aof_last_write_status{rediscluster!=""} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its AOF, and refuses writes."}
      - alert: SlotwiseBackupFailing
        expr: >-
          slotwise_backup_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The backup {{ $labels.namespace }}/{{ $labels.backup }} keeps failing."}
      - alert: SlotwiseStatusStale
        expr: >-
          max by (namespace, rediscluster) (redis_cluster_state{rediscluster!=""})
          unless on (namespace, rediscluster) (time() - slotwise_cluster_last_refresh_timestamp_seconds < 60)
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "No operator refreshes the status of {{ $labels.namespace }}/{{ $labels.rediscluster }}, so it may be wrong."}
      - alert: SlotwiseOperatorDown
        expr: >-
          absent(slotwise_operator_leader == 1)
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "No operator leads, so nothing heals or scales."}
