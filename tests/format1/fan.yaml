# Modes that the exact engine solves. keys.json belongs to it, so do not edit it.
jaxrel: 1
name: Fan
components:
  fan:
    repair: 12 h
    modes:
      belt: {failure: 3 /yr, repair_cost: 500}
      motor: {failure: 1 /yr, repair_cost: 900}
system: fan
