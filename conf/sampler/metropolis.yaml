_target_: torchhawkes.Metropolis
chains: 4
warmup: 500
draws: 2500
block_size: 1
locations: local
