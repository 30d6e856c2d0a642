# For Prometheus. They take every controller to be scraped under the job "cxp".
groups:
  - name: cxp
    rules:
      - alert: CxpControllerDown
        expr: up{job="cxp"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: CxpNoLeader
        expr: sum by (job) (cxp_raft_is_leader) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "No controller leads. Paths keep forwarding, but none is booked or repaired."
      - alert: CxpFrequentElections
        expr: max by (job) (changes(cxp_raft_term[15m])) > 3
        for: 0s
        labels: { severity: warning }
        annotations:
          summary: "The leader keeps changing. Look at the disks, and the links between controllers."
      - alert: CxpFollowerBehind
        expr: cxp_raft_peer_lag_entries > 1000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.peer }} is not catching up."
      - alert: CxpClockWrong
        expr: cxp_clock_wrong == 1
        for: 0s
        labels: { severity: critical }
        annotations:
          summary: "The clock of {{ $labels.instance }} and the cluster's time disagree. See `cxp time show`."
      - alert: CxpUpgradeUnfinished
        expr: cxp_node_version > cxp_cluster_version
        for: 1d
        labels: { severity: warning }
        annotations:
          summary: "A controller keeps the cluster at an old version. See `cxp node list`."
      - alert: CxpAnchorAway
        expr: cxp_anchors_away > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "An anchor is out of touch. See `cxp exchange list`."
      - alert: CxpExchangeDown
        expr: cxp_exchanges_down > 0
        labels: { severity: critical }
        annotations:
          summary: "The switch of an exchange forwards nothing. See `cxp exchange list`."
      - alert: CxpSwitchDrift
        expr: increase(cxp_drift_restored_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Something changes cxp's entries in a switch. The anchors' logs say which switch."
      - alert: CxpSessionDown
        expr: cxp_bgp_session_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The BGP session of AS{{ $labels.asn }} at {{ $labels.ixp }} is down. See `cxp access sessions`."
      - alert: CxpRpkiCacheAway
        expr: cxp_rpki_cache_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no RPKI cache. Access that relies on ROAs goes when they expire."
      - alert: CxpSlowRules
        expr: histogram_quantile(0.99, rate(cxp_rule_lag_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Anchors take over a second to confirm their rules."
      - alert: CxpSlowAdmissions
        expr: histogram_quantile(0.99, rate(cxp_admission_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Requests take over a second to answer."
      - alert: CxpReservationsFailed
        expr: cxp_reservations{state="failed"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A reservation has no path, and earns its client a credit. See `cxp path list`."
      - alert: CxpManyRefusals
        expr: sum by (job) (rate(cxp_refusals_total[15m])) > sum by (job) (rate(cxp_admissions_total[15m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Most requests are refused."
      - alert: CxpBundleFull
        expr: cxp_busiest_bundle_utilisation_ratio > 0.9
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "The pathlets between two exchanges are nearly sold out."
