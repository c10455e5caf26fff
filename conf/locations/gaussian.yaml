_target_: torchhawkes.GaussianPrior
sd: null    # along each axis: a number, a column, or one of those per axis
unit: null  # of sd, if not the data's
