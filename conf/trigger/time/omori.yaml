# @package trigger
time: omori
time_tail: null  # Omori's p, less 1
