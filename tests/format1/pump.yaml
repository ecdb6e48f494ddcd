# Format 1. results.json holds what the commands gave for it, so do not edit it.
jaxrel: 1
name: One pump
mission: 1 yr
components:
  pump: {failure: 2 /yr, repair: 73 h, repair_cost: 1000}
system: pump
uncertainty:
  components.pump.failure: {lognormal: {median: 2 /yr, error_factor: 2}}
scenarios:
  quick: {components.pump.repair: 7.3 h}
