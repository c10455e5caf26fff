defaults:
  - command
  - data: default
  - _self_

hydra:
  help:
    header: |
      Show how a file of events is understood, and suggest a location prior.
        torchhawkes inspect data.path=events.csv
