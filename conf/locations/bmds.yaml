# @package _global_
locations:
  _target_: torchhawkes.BMDS
  distances: null      # a labelled square table, or a long one with from, to and distance
  dim: 2               # of the latent space; `torchhawkes crossval` helps to choose it
  place: null          # column that names each event's row of the table; null finds it by its values
  subtract: 0          # taken off every positive distance
  drop_unknown: false  # drop and count events whose place has no distances
  sigma: null          # where the distances' error starts; null finds it from the data

# The distances take the place of coordinates.
data:
  coords: []
