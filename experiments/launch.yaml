defaults:
  - command
  - _self_

study: ???   # a module of experiments/ that uses replicates.py
first: 0     # this job's first replicate: sweep over it
count: ???   # replicates in each job
options: []  # the study's own arguments
out: outputs/${study}

hydra:
  searchpath: [pkg://torchhawkes.conf]
  sweep:
    # A replicate's number is its seed and names its file, so the jobs share one folder.
    subdir: .
  help:
    header: |
      Run a study's replicates as separate jobs.
        python -m experiments.launch --multirun study=simulation_study first='range(0,800,50)' count=50 hydra/launcher=joblib
