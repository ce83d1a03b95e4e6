# The gate on a work pool. The workers need survdiag installed, and the spec's files within reach.
#
#   export SURVDIAG_SPEC=/srv/survey/spec.toml    # or block:NAME
#   export SURVDIAG_NAME=labour-force             # each survey needs a name of its own
#   export SURVDIAG_POOL=survdiag
#   prefect worker start --pool survdiag --type process
#   prefect --no-prompt deploy --all
name: survdiag

# The code is installed, so there is nothing to pull.
pull: []

definitions:
  common: &common
    tags: [survdiag]
    parameters:
      spec: "{{ $SURVDIAG_SPEC }}"
    work_pool:
      name: "{{ $SURVDIAG_POOL }}"

deployments:
  - <<: *common
    name: "scheduled-{{ $SURVDIAG_NAME }}"
    entrypoint: prefect_survdiag.flows.gate.release_gate
    schedules:
      - cron: "0 6 * * 1-5"
        timezone: UTC

  # These two need an [inbox] in the spec. Delete them if it has none.
  - <<: *common
    name: "watcher-{{ $SURVDIAG_NAME }}"
    entrypoint: prefect_survdiag.flows.inbox.watch_inbox
    schedules:
      - interval: 60

  - <<: *common
    name: "new-wave-{{ $SURVDIAG_NAME }}"
    entrypoint: prefect_survdiag.flows.inbox.gate_new_wave
    triggers:
      - type: event
        expect: [survdiag.wave.arrived]
        match:
          survdiag.spec: "{{ $SURVDIAG_SPEC }}"
        parameters:
          file: "{{ event.payload.file }}"
