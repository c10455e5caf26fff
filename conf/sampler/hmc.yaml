_target_: torchhawkes.HMC
chains: 4
warmup: 200
draws: 500
target_accept: 0.8
steps: null
