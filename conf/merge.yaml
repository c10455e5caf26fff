defaults:
  - command
  - _self_

runs: ???
trust_code: false
out: outputs/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |
      Pool the chains of runs that differ only in their seeds into one run, with R-hat across them all.
        torchhawkes merge my_sweep out=my_run
