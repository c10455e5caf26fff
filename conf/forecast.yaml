defaults:
  - command
  - _self_

run: ???
horizon: null
simulations: 1000
cell: null
max_events: null
seed: 0
trust_code: false
out: ${run}/forecast

hydra:
  help:
    header: |
      Simulate what may follow the observed events: counts with intervals, and a gridded map.
        torchhawkes forecast my_run horizon=7days cell=0.25
