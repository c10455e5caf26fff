# @package _global_
locations:
  distances: ${dataset:flu_country_distances}
  dim: 6
  place: country
  subtract: 1
  drop_unknown: true

priors:
  locations:
    sigma: {family: gamma, shape: 0.001, scale: 1000, of: inverse_square}
