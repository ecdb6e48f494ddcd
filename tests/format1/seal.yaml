# A part that wears, with an uncertain life. keys.json belongs to it, so do not edit it.
jaxrel: 1
name: Seal
mission: 5 yr
components:
  seal: {failure: {weibull: {shape: 3, scale: 2 yr}}, repair: 2 d, repair_cost: 5000}
system: seal
maintenance:
  renewal: {of: seal, every: 1 yr, clock: age, cost: 1000}
uncertainty:
  components.seal.failure.weibull.scale: {uniform: {low: 1.5 yr, high: 2.5 yr}}
