# A made-up city, 10 km wide and watched for 365 days. Lengths are in km and times in days.
background_events: 700
rounding: 0.2
trigger:
  _target_: torchhawkes.ExpGaussianTrigger
  weight: 0.4
  space_scale: 0.08
  time_scale: 0.5
