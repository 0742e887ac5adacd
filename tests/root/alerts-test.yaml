# For `promtool test rules`: which alerts fire in a well cluster, and in two that are not.
rule_files: [../../deploy/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="weft-well",instance="a"}', values: 1x60}
      - {series: 'weft_raft_is_leader{job="weft-well",instance="a"}', values: 1x60}
      - {series: 'weft_cluster_ds_up{job="weft-well",host="d"}', values: 1x60}
      - {series: 'weft_ds_io_bytes_total{job="weft-well",path="mds"}', values: 0+1000000000x60}
      - {series: 'weft_ds_io_bytes_total{job="weft-well",path="direct"}', values: 0+9000000000x60}
      # Nothing of this one can be scraped.
      - {series: 'up{job="weft-gone",instance="a"}', values: 0x60}
      # This one's leader changes a minute before the check.
      - {series: 'weft_cluster_ds_up{job="weft",instance="a",host="d"}', values: 0x48 stale}
      - {series: 'weft_cluster_ds_up{job="weft",instance="b",host="d"}', values: _x49 0x10}
      - {series: 'weft_ds_io_bytes_total{job="weft",path="mds"}', values: 0+1000000000x60}
      - {series: 'weft_ds_io_bytes_total{job="weft",path="direct"}', values: 0x60}
    promql_expr_test:
      - expr: count by (alertname, job) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="WeftNoLeader",job="weft-gone"}', value: 1}
          - {labels: '{alertname="WeftDataServerDown",job="weft"}', value: 1}
          - {labels: '{alertname="WeftIndirectIO",job="weft"}', value: 1}
