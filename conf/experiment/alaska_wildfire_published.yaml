# @package _global_
# The Alaska fit, started at the paper's "full" column. That is a local mode, and the fit says so.
defaults:
  - alaska_wildfire
  - _self_

background: {weight: 0.66, space_scale: 34.8, time_scale: 25.9}
trigger: {weight: 0.34, space_scale: 11.1, time_scale: 1.1}
