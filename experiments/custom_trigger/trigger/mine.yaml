_target_: my_trigger.MyTrigger
weight: null
space_scale: null
time_scale: null
