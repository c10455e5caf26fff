# @package trigger
space: heavy_tailed
space_tail: null  # the degrees of freedom
