jaxrel: 1
mission: 2 yr
components:
  valves: {count: 3, failure: 2 /yr, repair: 3 d, hidden: true}
system: {k_of_n: {k: 2, of: [valves]}}
maintenance:
  test: {of: valves, every: 1 month, inspection_cost: 50}
