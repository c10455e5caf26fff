defaults:
  - command
  - _self_

run: ???
sampler:
  draws: null
trust_code: false
workers: null
progress: true

hydra:
  help:
    header: |
      Continue a run that was stopped, or extend one to more draws a chain.
        torchhawkes resume my_run sampler.draws=2000
