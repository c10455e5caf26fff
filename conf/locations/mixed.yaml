_target_: torchhawkes.MixedPrior
column: null  # column that says how each event was located
priors: null  # a prior for each of its values, such as '{gps:exact,block:{kind:box,width:0.1}}'
