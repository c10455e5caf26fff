# The priors of the paper's influenza fit, for times in years and air-traffic distances.
_target_: torchhawkes.Priors
ordered: true
background:
  weight: {family: gamma, shape: 1, scale: 1}
  space_scale: {family: gamma, shape: 0.02, scale: 1, of: inverse}
  time_scale: {family: gamma, shape: 1, scale: 1, of: inverse}
trigger:
  weight: {family: gamma, shape: 1, scale: 1}
  space_scale: {family: gamma, shape: 0.2, scale: 1, of: inverse_gap}
  time_scale: {family: gamma, shape: 10, scale: 1, of: inverse_gap}
