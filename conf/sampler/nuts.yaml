_target_: torchhawkes.NUTS
chains: 4
warmup: 200
draws: 500
target_accept: 0.8
max_depth: 10
