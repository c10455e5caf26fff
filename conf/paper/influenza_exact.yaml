# @package _global_
data:
  crs: earth

# Enough to show the collapse, which no longer chain would cure.
sampler:
  warmup: 100
  draws: 200
