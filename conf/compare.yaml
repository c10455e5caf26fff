defaults:
  - command
  - _self_

runs: ???
holdout: 0.2
seed: 0
trust_code: false
workers: null
progress: true
out: outputs/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |
      Set runs side by side. Each is fitted again without the latest events, and scored on them.
        torchhawkes compare naive_run full_run holdout=0.2
