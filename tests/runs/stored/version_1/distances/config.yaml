model:
  class: torchhawkes.HawkesModel
  args: []
  kwargs:
    background:
      class: torchhawkes.KernelBackground
      args: []
      kwargs:
        weight: null
        space_scale: null
        time_scale: null
    trigger:
      class: torchhawkes.ExpGaussianTrigger
      args: []
      kwargs:
        weight: null
        space_scale: null
        time_scale: null
    locations:
      class: torchhawkes.BMDS
      args: []
      kwargs:
        distances:
          mapping:
            labels:
              array: array_3
            matrix:
              array: array_4
        dim: 2
        place: place
        subtract: 0.0
        drop_unknown: false
        sigma: null
    times: null
    priors:
      class: torchhawkes.Priors
      args: []
      kwargs:
        background: null
        trigger: null
        locations: null
        ordered: true
    backend: auto
    tolerance: 1.0e-09
    precision: float64
    hawkes: true
sampler:
  class: torchhawkes.HMC
  args: []
  kwargs:
    chains: 2
    warmup: 20
    draws: 10
    target_accept: 0.8
    steps: 3
seed: 0
searches: 2
threads: 1
