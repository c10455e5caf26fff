defaults:
  - separable
  - _self_
  - override time: omori
  - override space: heavy_tailed

_target_: torchhawkes.ETASTrigger
magnitude: null            # the column; null looks for a usual name
reference_magnitude: null  # at which weight and space_scale apply; null is the smallest
weight_growth: null
space_growth: null
