defaults:
  - fit
  - _self_
  - override locations: bmds
  - override sampler: hmc

dims: [2, 3, 4, 5, 6, 7, 8]
folds: 5
fold: null     # run only this fold, counted from 0; null runs all
pairs: events  # what the folds divide: pairs of events, or pairs of places

sampler:
  chains: 1
  warmup: 100
  draws: 100
searches: 4

hydra:
  sweep:
    # The jobs of a sweep over dims and fold share one folder.
    subdir: .
  help:
    header: |
      Choose the latent dimension of BMDS by how well it predicts held-out distances.
        torchhawkes crossval data.path=cases.csv locations.distances=distances.csv dims=[2,3,4] out=my_cv
