# Prometheus alert rules. They expect each cluster in a scrape job of its own, whose name starts
# with "weft". The weft_cluster_* metrics come from whichever server leads, so the rules drop
# `instance`, or every election would restart their clocks.
groups:
  - name: weft
    rules:
      - alert: WeftNoLeader
        expr: max by (job) (weft_raft_is_leader or up{job=~"weft.*"} * 0) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has no metadata leader, so clients wait."
          description: Start or reconnect a majority of the metadata servers. `weft status` names them.
      - alert: WeftDataUnavailable
        expr: max by (job) (weft_cluster_unavailable_groups) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some data of {{ $labels.job }} has no current copy that is up."
          description: Start the data servers that `weft status` shows as down.
      - alert: WeftDamagedFiles
        expr: max by (job) (weft_cluster_damaged_files) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} file(s) of {{ $labels.job }} have damage and no good copy."
          description: "`weft fsck` names them, and says which have a stale copy."
      - alert: WeftWritesWait
        expr: max by (job) (weft_cluster_waiting_groups) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Writes to some data of {{ $labels.job }} wait for --min-copies."
          description: Start or add a data server.
      - alert: WeftMetadataFull
        expr: max by (job) (weft_cluster_metadata_full) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.job }} has no room for more metadata, so nothing can be created."
          description: Delete files, or give the metadata servers more room.
      # Copies that are only being moved, as in a rebalance, are no cause for alarm.
      - alert: WeftDegraded
        expr: >-
          max by (job) (weft_cluster_state{state="degraded"}) == 1
          unless (max by (job) (weft_cluster_repairing_groups) > 0
          and max by (job) (weft_cluster_degraded_groups) == 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} is degraded, as when data has lost a copy."
          description: "`weft status` says why, and what to do."
      - alert: WeftMetadataServerTrouble
        expr: max by (job, host) (weft_cluster_mds_troubled) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Metadata server {{ $labels.host }} has trouble with its disk."
          description: "`weft status` says what it is, and what to do."
      - alert: WeftDataServerTrouble
        expr: max by (job, host) (weft_cluster_ds_troubled) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The disk of data server {{ $labels.host }} gives errors, or hangs."
          description: Read its log and the kernel's, and mend or replace the disk.
      - alert: WeftMetadataServerDown
        expr: max by (job, host) (weft_cluster_mds_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Metadata server {{ $labels.host }} is down."
          description: Start it, or run `weft remove-mds` if it is gone for good.
      - alert: WeftDataServerDown
        expr: max by (job, host) (weft_cluster_ds_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Data server {{ $labels.host }} is down."
          description: Start it, or run `weft remove-ds --lost` if its disk is gone.
      - alert: WeftDiskFaults
        expr: increase(weft_ds_disk_faults_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} failed to store data."
          description: Read its log and the kernel's, and `weft drain` it if the disk is failing.
      - alert: WeftDiskDamage
        expr: increase(weft_ds_disk_read_errors_total[15m]) > 0 or increase(weft_ds_disk_mismatches_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} failed a read, or gave wrong bytes."
          description: Run `weft fsck`, and `weft drain` the server if this goes on.
      - alert: WeftDataServerNearlyFull
        expr: max by (job, host) (weft_cluster_ds_available_bytes / weft_cluster_ds_size_bytes) < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Data server {{ $labels.host }} has {{ $value | humanizePercentage }} of its disk left."
          description: Delete files, or add a data server.
      - alert: WeftDataServerShortOfInodes
        expr: max by (job, host) (weft_cluster_ds_available_inodes / (weft_cluster_ds_inodes > 0)) < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Data server {{ $labels.host }} has {{ $value | humanizePercentage }} of its inodes left."
          description: Delete files, or add a data server.
      # A scrub starts one interval after the last one ended, and may take as long again.
      - alert: WeftScrubOverdue
        expr: max by (job) (weft_cluster_scrub_age_seconds / (weft_cluster_scrub_interval_seconds > 0)) > 2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} has not checked all its data for two scrub intervals."
          description: Start the data servers that are down, or raise --repair-rate. The leader's log says what was left out.
      - alert: WeftRepairStalled
        expr: >-
          max by (job) (weft_cluster_repairing_groups) > 0
          and sum by (job) (rate(weft_ds_repair_bytes_total[10m])) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Copies in {{ $labels.job }} are behind, and nothing is being copied."
          description: "`weft status` says what is in the way."
      - alert: WeftFrequentElections
        expr: max by (job) (delta(weft_raft_term[15m])) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} keeps electing leaders."
          description: Check the metadata servers' network, disks and load.
      - alert: WeftSlowLog
        expr: histogram_quantile(0.99, rate(weft_raft_log_write_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} syncs its log slowly, and every change waits for that."
          description: Give the metadata server a fast disk of its own.
      - alert: WeftServerErrors
        expr: sum by (job, instance) (rate(weft_nfs_errors_total{status=~"IO|SERVERFAULT"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} answers with I/O errors."
          description: Read its log.
      - alert: WeftIndirectIO
        expr: >-
          sum by (job) (rate(weft_ds_io_bytes_total{path="mds"}[10m])) > 1e6
          > sum by (job) (rate(weft_ds_io_bytes_total{path="direct"}[10m]))
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Most I/O of {{ $labels.job }} passes through the metadata leader."
          description: Run `weft doctor` on a client.
