_target_: torchhawkes.Priors
ordered: true
