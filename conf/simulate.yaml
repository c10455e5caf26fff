defaults:
  - command
  - simulation: city
  - _self_

seed: 0
out: outputs/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  help:
    header: |
      Simulate a city's events, and write them to out (a .csv file, or a folder for events.csv).
        torchhawkes simulate simulation.rounding=0.1 simulation.trigger.weight=0.5 out=city.csv
