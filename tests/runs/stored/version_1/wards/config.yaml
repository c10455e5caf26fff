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
      class: torchhawkes.SeparableTrigger
      args: []
      kwargs:
        weight: null
        space_scale: null
        time_scale: null
        time: omori
        space: gaussian
        dim: 2
    locations:
      class: torchhawkes.MixedPrior
      args: []
      kwargs:
        column: kind
        priors:
          mapping:
            ward:
              class: torchhawkes.PolygonPrior
              args: []
              kwargs:
                regions:
                  array: array_3
                column: ward
                key: null
                mask: null
            gps:
              class: torchhawkes.ExactPrior
              args: []
              kwargs: {}
            disc:
              class: torchhawkes.DiscPrior
              args: []
              kwargs:
                radius: 0.1
                area: null
                unit: null
                mask: null
    times:
      class: torchhawkes.IntervalTimes
      args: []
      kwargs:
        resolution: 1 day
        anchor: start
        start: null
        end: null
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
  class: torchhawkes.Metropolis
  args: []
  kwargs:
    chains: 2
    warmup: 20
    draws: 10
    block_size: 1
    locations: local
seed: 0
searches: 2
threads: 1
