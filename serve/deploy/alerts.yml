groups:
  - name: wepa
    rules:
      - alert: WepaCanaryFailing
        expr: wepa:canary_success == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot find the mark in its own output"

      # Also fires for a server that runs without the plugin. Raise 1200 with --canary-interval.
      - alert: WepaCanarySilent
        expr: >
          up{job="wepa-vllm"} == 1
          unless on (job, instance) time() - wepa:canary_last_success_timestamp_seconds < 1200
          unless on (job, instance) wepa:canary_deferred == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is up, with no recent proof that it marks"

      # A paused or sleeping engine writes nothing, so it raises no alert at all.
      - alert: WepaCanaryCrowdedOut
        expr: wepa:canary_deferred{reason="overloaded"} == 1
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is too busy to take its canary"

      - alert: WepaUnmarkedTraffic
        expr: >
          sum by (job, instance) (rate(wepa:requests_total{status!="marked"}[15m]))
          / sum by (job, instance) (rate(wepa:requests_total[15m])) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over a fifth of the requests to {{ $labels.instance }} are greedy or opt out"

      # With --self-test-share. Short answers are often missed, whatever the settings.
      - alert: WepaAnswersHardToFind
        expr: >
          sum by (job, instance) (increase(wepa:self_tests_total{length=~"200-399|400.", result="missed"}[6h]))
          / (sum by (job, instance) (increase(wepa:self_tests_total{length=~"200-399|400."}[6h])) >= 20) > 0.3
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} misses the mark in over 30% of its own long answers"

      - alert: WepaDetectionOverloaded
        expr: rate(wepa:detection_refusals_total{reason="queue_full"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing detection calls: its queue is full"

      - alert: WepaModelUnavailable
        expr: >
          sum by (job, instance) (rate(wepa:detection_model_fallbacks_total[15m]))
          / sum by (job, instance) (rate(wepa:detections_total[15m])) > 0.2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} tests texts without its model, and so finds fewer"

      - alert: WepaKeyFileDamaged
        expr: wepa:key_file_error == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its key file, and keeps the keys from before"

      # The replicas of one job should have the same keys, once a change has reached them all.
      - alert: WepaKeysDiffer
        expr: min by (job) (wepa:key_set) != max by (job) (wepa:key_set)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The replicas of {{ $labels.job }} have different keys"

      - alert: WepaWorkersLackKeys
        expr: wepa:keys_waiting > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses new keys, since a worker's key file lacks them"

      - alert: WepaRestartNeeded
        expr: wepa:restart_needed == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} needs a restart to mark with its first context key"

      - alert: WepaAccessFileDamaged
        expr: wepa:access_file_error == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its access file, so no revocation reaches it"
