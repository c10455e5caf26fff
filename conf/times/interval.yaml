_target_: torchhawkes.IntervalTimes
resolution: null  # the step to which times were cut: a number, or a duration such as '1 day'
anchor: start     # where the reported time lies in its step: start, middle or end
start: null       # column of the earliest times, if not the reported ones
end: null         # column of the latest times, if not the reported ones
