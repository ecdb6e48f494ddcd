# Modes, a standby, a crew on shifts, spares and visits. A checkpoint and keys.json belong to it, so do not edit it.
jaxrel: 1
name: Line
mission: 1 yr
components:
  pumps:
    count: 2
    start_failure: 5 %
    failure: {weibull: {shape: 2, scale: 60 d}}
    repair: 2 d
    repair_cost: 800
  dryer:
    repair: 12 h
    modes:
      seal: {failure: {weibull: {shape: 2.5, scale: 150 d}}, repair_cost: 500}
      bearing: {failure: 2 /yr, repair_cost: 900}
system: {series: [{standby: {of: [pumps], dormant: 0.1}}, dryer]}
crews:
  fitters: {size: 1, serves: all, hours: mon-fri 06:00-18:00}
spares:
  rotors: {serves: pumps, stock: 1, lead_time: 3 wk, holding_cost: 300}
maintenance:
  reseal: {of: dryer, modes: seal, every: 70 d, duration: 6 h, crew: fitters, cost: 200, inspection_cost: 20}
costs: {downtime: 50 /h}
