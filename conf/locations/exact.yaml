_target_: torchhawkes.ExactPrior
