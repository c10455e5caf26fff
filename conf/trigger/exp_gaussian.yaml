# Values are where the fit starts; null finds them from the data.
_target_: torchhawkes.ExpGaussianTrigger
weight: null
space_scale: null
time_scale: null
