jaxrel: 1
name: An offshore wind farm whose jobs wait for people, boats and weather
mission: 10 yr
demand: potential  # A calm is no shortfall: only what the wind would have given is lost.

# Every number here is ASSUMED. The weather is MADE UP too: it has no seasons, and repeats ten times a year.
environment:
  wind:
    unit: m/s
    step: 12 h
    values: [
      7, 11, 7, 8, 8, 10, 10, 6, 11, 14, 12, 14, 9, 10, 17, 24, 15, 19, 12, 5, 2, 4, 7, 9, 16, 21, 22, 18, 24, 22,
      19, 20, 12, 24, 19, 11, 7, 5, 2, 4, 17, 15, 10, 8, 4, 5, 7, 14, 8, 7, 7, 12, 5, 9, 8, 3, 2, 7, 5, 2, 5, 8, 14,
      9, 20, 9, 10, 8, 11, 12, 7, 12, 10
    ]
  waves:
    unit: m
    step: 12 h
    values: [
      0.9, 1.2, 0.9, 0.9, 0.9, 1.1, 1.1, 0.8, 1.2, 1.7, 1.6, 1.8, 1.3, 1.2, 2.3, 4.1, 3.0, 3.3, 2.3, 1.2, 0.7, 0.6,
      0.7, 0.9, 2.0, 3.3, 4.1, 3.6, 4.7, 4.8, 4.0, 3.9, 2.5, 4.3, 3.9, 2.4, 1.4, 0.9, 0.5, 0.5, 1.9, 2.1, 1.5, 1.2,
      0.7, 0.6, 0.7, 1.5, 1.1, 0.9, 0.8, 1.3, 0.8, 1.0, 0.9, 0.6, 0.4, 0.6, 0.6, 0.4, 0.5, 0.7, 1.5, 1.2, 2.7, 1.7,
      1.4, 1.1, 1.3, 1.4, 1.0, 1.4, 1.3
    ]

components:
  turbine:
    count: 8
    capacity: 5 MW
    output: {of: wind, curve: [[3 m/s, 0 MW], [8 m/s, 2 MW], [12 m/s, 5 MW], [25 m/s, 5 MW]]}
    modes:
      trip: {failure: 4 /yr, repair: {fixed: 3 h}, repair_cost: 300, needs: {technicians: 2, boats: 1}}
      repair: {failure: 1 /yr, repair: {fixed: 16 h}, repair_cost: 8000, needs: {technicians: 3, boats: 1}}
      exchange: {failure: 0.1 /yr, repair: {fixed: 40 h}, repair_cost: 300000, needs: {technicians: 3, crane: 1}}

system: {sum: [turbine]}

crews:
  technicians: {size: 5, hours: 07:00-18:00, cost: 250 /d}
  boats: {size: 2, only_while: {at_most: {waves: 1.5 m}}, cost: 1000 /d}
  crane:
    size: 1
    only_while: {at_most: {waves: 2 m, wind: 10 m/s}}
    cost: 80000 /d
    charter: {after: 1, mobilisation: 45 d, fee: 250000, stay: 5 d}

maintenance:
  service:
    of: turbine
    every: 1 yr
    offset: 30 d
    stagger: true
    duration: 40 h
    cost: 5000
    needs: {technicians: 3, boats: 1}
    if_down: wait  # A trip does not cancel the year's service.

costs: {energy: 90 /MWh, fixed: 200000 /yr}

scenarios:
  one_boat: {crews.boats.size: 1}
  larger_boats: {crews.boats.only_while.at_most.waves: 2 m, crews.boats.cost: 1400 /d}
