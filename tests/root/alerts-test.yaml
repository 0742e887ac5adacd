# For `promtool test rules`: which alerts fire in a well cluster, and in some that are not.
rule_files: [../../deploy/monitoring/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="weft-well",instance="a"}', values: 1x60}
      - {series: 'weft_raft_is_leader{job="weft-well",instance="a"}', values: 1x60}
      - {series: 'weft_cluster_ds_up{job="weft-well",host="d"}', values: 1x60}
      - {series: 'weft_ds_io_bytes_total{job="weft-well",path="mds"}', values: 0+1000000000x60}
      - {series: 'weft_ds_io_bytes_total{job="weft-well",path="direct"}', values: 0+9000000000x60}
      - {series: 'weft_cluster_state{job="weft-well",state="healthy"}', values: 1x60}
      - {series: 'weft_cluster_state{job="weft-well",state="degraded"}', values: 0x60}
      - {series: 'weft_cluster_waiting_groups{job="weft-well"}', values: 0x60}
      - {series: 'weft_cluster_metadata_full{job="weft-well"}', values: 0x60}
      - {series: 'weft_cluster_mds_troubled{job="weft-well",host="m"}', values: 0x60}
      - {series: 'weft_cluster_ds_troubled{job="weft-well",host="d"}', values: 0x60}
      - {series: 'weft_ds_disk_mismatches_total{job="weft-well",instance="d"}', values: 3x60}
      # Its file system has no fixed number of inodes, and it has no scrub.
      - {series: 'weft_cluster_ds_inodes{job="weft-well",host="d"}', values: 0x60}
      - {series: 'weft_cluster_ds_available_inodes{job="weft-well",host="d"}', values: 0x60}
      - {series: 'weft_cluster_scrub_age_seconds{job="weft-well"}', values: 9000+60x60}
      - {series: 'weft_cluster_scrub_interval_seconds{job="weft-well"}', values: 0x60}
      # This one is rebalancing, and its scrub is under way.
      - {series: 'weft_cluster_state{job="weft-moving",state="degraded"}', values: 1x60}
      - {series: 'weft_cluster_repairing_groups{job="weft-moving"}', values: 8x60}
      - {series: 'weft_cluster_degraded_groups{job="weft-moving"}', values: 0x60}
      - {series: 'weft_cluster_scrub_age_seconds{job="weft-moving"}', values: 86400+60x60}
      - {series: 'weft_cluster_scrub_interval_seconds{job="weft-moving"}', values: 86400x60}
      # One of this one's two data servers was removed as lost.
      - {series: 'weft_cluster_state{job="weft-short",state="degraded"}', values: 1x60}
      - {series: 'weft_cluster_repairing_groups{job="weft-short"}', values: 0x60}
      - {series: 'weft_cluster_degraded_groups{job="weft-short"}', values: 64x60}
      - {series: 'weft_cluster_waiting_groups{job="weft-short"}', values: 64x60}
      # Every disk of this one has something wrong.
      - {series: 'weft_cluster_metadata_full{job="weft-disks"}', values: 1x60}
      - {series: 'weft_cluster_mds_troubled{job="weft-disks",host="m"}', values: 1x60}
      - {series: 'weft_cluster_ds_troubled{job="weft-disks",host="d"}', values: 1x60}
      - {series: 'weft_cluster_ds_inodes{job="weft-disks",host="d"}', values: 1000x60}
      - {series: 'weft_cluster_ds_available_inodes{job="weft-disks",host="d"}', values: 50x60}
      - {series: 'weft_cluster_scrub_age_seconds{job="weft-disks"}', values: 172800+60x60}
      - {series: 'weft_cluster_scrub_interval_seconds{job="weft-disks"}', values: 86400x60}
      - {series: 'weft_ds_disk_mismatches_total{job="weft-disks",instance="d"}', values: 0x45 1x15}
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
          - {labels: '{alertname="WeftDegraded",job="weft-short"}', value: 1}
          - {labels: '{alertname="WeftWritesWait",job="weft-short"}', value: 1}
          - {labels: '{alertname="WeftMetadataFull",job="weft-disks"}', value: 1}
          - {labels: '{alertname="WeftMetadataServerTrouble",job="weft-disks"}', value: 1}
          - {labels: '{alertname="WeftDataServerTrouble",job="weft-disks"}', value: 1}
          - {labels: '{alertname="WeftDataServerShortOfInodes",job="weft-disks"}', value: 1}
          - {labels: '{alertname="WeftScrubOverdue",job="weft-disks"}', value: 1}
          - {labels: '{alertname="WeftDiskDamage",job="weft-disks"}', value: 1}
