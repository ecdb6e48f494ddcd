jaxrel: 1
name: 24 wearing parts that share one crew
mission: 20 yr

# Eight stages, each of which needs two of its three parts. Every number here is ASSUMED.
types:
  feed_pump: {failure: {weibull: {shape: 3, scale: 2 yr}}, repair: 18 d, repair_cost: 9000}
  gearbox: {failure: {weibull: {shape: 2.2, scale: 3 yr}}, repair: 25 d, repair_cost: 20000}
  filter: {failure: {weibull: {shape: 3.5, scale: 1.5 yr}}, repair: 10 d, repair_cost: 5000}
  compressor: {failure: {weibull: {shape: 2.5, scale: 4 yr}}, repair: 30 d, repair_cost: 30000}
  fan: {failure: {weibull: {shape: 2.8, scale: 2.5 yr}}, repair: 14 d, repair_cost: 8000}
  cooler: {failure: {weibull: {shape: 4, scale: 3.5 yr}}, repair: 35 d, repair_cost: 15000}
  valve: {failure: {weibull: {shape: 2, scale: 2 yr}}, repair: 12 d, repair_cost: 7000}
  generator: {failure: {weibull: {shape: 3.2, scale: 5 yr}}, repair: 40 d, repair_cost: 40000}

components:
  feed_pump1: feed_pump
  feed_pump2: feed_pump
  feed_pump3: feed_pump
  gearbox1: gearbox
  gearbox2: gearbox
  gearbox3: gearbox
  filter1: filter
  filter2: filter
  filter3: filter
  compressor1: compressor
  compressor2: compressor
  compressor3: compressor
  fan1: fan
  fan2: fan
  fan3: fan
  cooler1: cooler
  cooler2: cooler
  cooler3: cooler
  valve1: valve
  valve2: valve
  valve3: valve
  generator1: generator
  generator2: generator
  generator3: generator

system:
  series:
    - k_of_n: {k: 2, of: [feed_pump1, feed_pump2, feed_pump3]}
    - k_of_n: {k: 2, of: [gearbox1, gearbox2, gearbox3]}
    - k_of_n: {k: 2, of: [filter1, filter2, filter3]}
    - k_of_n: {k: 2, of: [compressor1, compressor2, compressor3]}
    - k_of_n: {k: 2, of: [fan1, fan2, fan3]}
    - k_of_n: {k: 2, of: [cooler1, cooler2, cooler3]}
    - k_of_n: {k: 2, of: [valve1, valve2, valve3]}
    - k_of_n: {k: 2, of: [generator1, generator2, generator3]}

crews:
  fitters: {size: 1, serves: all}

# Each part is renewed at an age of its own.
maintenance:
  feed_pump1: {of: feed_pump1, every: 1.83 yr, clock: age, duration: 2 d, cost: 4000}
  feed_pump2: {of: feed_pump2, every: 2 yr, clock: age, duration: 2 d, cost: 4000}
  feed_pump3: {of: feed_pump3, every: 2.17 yr, clock: age, duration: 2 d, cost: 4000}
  gearbox1: {of: gearbox1, every: 1.83 yr, clock: age, duration: 3 d, cost: 6000}
  gearbox2: {of: gearbox2, every: 2 yr, clock: age, duration: 3 d, cost: 6000}
  gearbox3: {of: gearbox3, every: 2.17 yr, clock: age, duration: 3 d, cost: 6000}
  filter1: {of: filter1, every: 1.83 yr, clock: age, duration: 1 d, cost: 2500}
  filter2: {of: filter2, every: 2 yr, clock: age, duration: 1 d, cost: 2500}
  filter3: {of: filter3, every: 2.17 yr, clock: age, duration: 1 d, cost: 2500}
  compressor1: {of: compressor1, every: 1.83 yr, clock: age, duration: 4 d, cost: 12000}
  compressor2: {of: compressor2, every: 2 yr, clock: age, duration: 4 d, cost: 12000}
  compressor3: {of: compressor3, every: 2.17 yr, clock: age, duration: 4 d, cost: 12000}
  fan1: {of: fan1, every: 1.83 yr, clock: age, duration: 2 d, cost: 5000}
  fan2: {of: fan2, every: 2 yr, clock: age, duration: 2 d, cost: 5000}
  fan3: {of: fan3, every: 2.17 yr, clock: age, duration: 2 d, cost: 5000}
  cooler1: {of: cooler1, every: 1.83 yr, clock: age, duration: 3 d, cost: 9000}
  cooler2: {of: cooler2, every: 2 yr, clock: age, duration: 3 d, cost: 9000}
  cooler3: {of: cooler3, every: 2.17 yr, clock: age, duration: 3 d, cost: 9000}
  valve1: {of: valve1, every: 1.83 yr, clock: age, duration: 1 d, cost: 2000}
  valve2: {of: valve2, every: 2 yr, clock: age, duration: 1 d, cost: 2000}
  valve3: {of: valve3, every: 2.17 yr, clock: age, duration: 1 d, cost: 2000}
  generator1: {of: generator1, every: 1.83 yr, clock: age, duration: 5 d, cost: 20000}
  generator2: {of: generator2, every: 2 yr, clock: age, duration: 5 d, cost: 20000}
  generator3: {of: generator3, every: 2.17 yr, clock: age, duration: 5 d, cost: 20000}

costs: {downtime: 150 /h}
