# These depend on the units: km with hours for D.C., km with days for Alaska.
_target_: torchhawkes.PaperPriors
ordered: true
