jaxrel: 1
name: The offshore wind farm of IEA Wind Task 26
mission: 20 yr
demand: potential

# Smart et al. (2016), NREL/TP-6A20-66262, with the numbers of NREL's comparison in the repository WISDEM/WOMBAT.
# Money is in euros. docs/iea-26.md lists the assumptions. The study puts its own argument in place of this file.
environment:
  wind: {file: weather.csv, column: wind, unit: m/s}
  waves: {file: weather.csv, column: waves, unit: m}

types:
  turbine:
    capacity: 4 MW
    modes:
      remote_reset: {failure: 7 /yr, repair: {fixed: 2 h}}
      manual_reset: {failure: 5 /yr, repair: {fixed: 3 h}, repair_cost: 238, needs: {technicians: 2}}
      minor_repair: {failure: 3 /yr, repair: {fixed: 7.5 h}, repair_cost: 5279, needs: {technicians: 3}}
      major_repair: {failure: 0.3 /yr, repair: {fixed: 30 h}, repair_cost: 29230, needs: {technicians: 4}}
      replacement: {failure: 0.11 /yr, repair: {fixed: 42 h}, repair_cost: 441373, needs: {jack_up: 1}}
    output:
      of: wind
      curve:
        - [2 m/s, 0 MW]
        - [3 m/s, 0.042 MW]
        - [4 m/s, 0.187 MW]
        - [5 m/s, 0.403 MW]
        - [6 m/s, 0.709 MW]
        - [7 m/s, 1.127 MW]
        - [8 m/s, 1.675 MW]
        - [9 m/s, 2.372 MW]
        - [10 m/s, 3.122 MW]
        - [11 m/s, 3.799 MW]
        - [12 m/s, 4 MW]
        - [25 m/s, 4 MW]
  # The farm's 0.04 failures a year are 0.0004 for each turbine on a cable.
  cable: {failure: 0.0024 /yr, repair: {fixed: 32 h}, repair_cost: 350000, needs: {cable_vessel: 1}}
  transformer:
    modes:
      small_repair: {failure: 0.45 /yr, repair: {fixed: 8 h}, repair_cost: 5000, needs: {technicians: 3}}
      large_repair: {failure: 0.05 /yr, repair: {fixed: 48 h}, repair_cost: 250000, needs: {technicians: 4}}
  string:
    components:
      cable: cable
      turbine: {type: turbine, count: 6}
    system: {series: [cable, {sum: [turbine]}]}

components:
  transformer1: transformer
  transformer2: transformer
  strings1: {type: string, count: 8}
  strings2: {type: string, count: 8}
  short_string:
    components:
      cable: {type: cable, failure: 0.0016 /yr}
      turbine: {type: turbine, count: 4}
    system: {series: [cable, {sum: [turbine]}]}

  # These take people and money, and stop no turbine.
  foundation: {count: 100, failure: 0.023 /yr, repair: {fixed: 8 h}, repair_cost: 5000, needs: {diving_vessel: 1}}
  substation: {failure: 0 /yr, repair: 1 h}

system:
  sum:
    - series: [transformer1, {sum: [strings1]}]
    - series: [transformer2, {sum: [strings2, short_string]}]

crews:
  technicians:
    size: 30
    hours: 08:00-17:00
    only_while: {at_most: {waves: 2 m, wind: 16 m/s}}
    cost: 100000 /yr
  jack_up:
    size: 1
    only_while: {at_most: {waves: 2 m, wind: 10 m/s}}
    cost: 140000 /d
    charter: {after: 1, mobilisation: 60 d, fee: 500000, stay: 20 d}
  diving_vessel:
    size: 1
    only_while: {at_most: {waves: 2 m}}
    cost: 75000 /d
    charter: {after: 1, mobilisation: 15 d, fee: 225000, stay: 4 d}
  cable_vessel:
    size: 1
    only_while: {at_most: {waves: 1 m}}
    cost: 100000 /d
    charter: {after: 1, mobilisation: 30 d, fee: 550000, stay: 10 d}

maintenance:
  service:
    {of: turbine, every: 1 yr, offset: 0 d, stagger: true, if_down: wait, duration: 50 h, cost: 4385, needs: {technicians: 3}}
  structure_inspection:
    {of: foundation, every: 1 yr, offset: 0 d, stagger: true, if_down: wait, duration: 4 h, needs: {technicians: 2}}
  substation_inspection: {of: substation, every: 3 months, offset: 0 d, duration: 30 h, needs: {technicians: 3}}

costs:
  fixed: 3832500 /yr  # Three boats for the technicians, at 3,500 a day.
  energy: 100 /MWh
