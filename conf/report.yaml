defaults:
  - command
  - _self_

run: ???

hydra:
  help:
    header: |
      Write a finished run's report.html again.
        torchhawkes report my_run
