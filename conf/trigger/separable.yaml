# Any time kernel with any space kernel: choose with trigger/time=... and trigger/space=...
defaults:
  - _self_
  - time: exponential
  - space: gaussian

# Values are where the fit starts; null finds them from the data.
_target_: torchhawkes.SeparableTrigger
weight: null
space_scale: null
time_scale: null
