# A drying line, maintained by failure mode, with a vibration round, a day shift, and work done while the line is down.
# Every number is assumed. None comes from a real plant.
jaxrel: 1
name: Drying line
mission: 20 yr

components:
  dryer:
    failure: 1 /yr
    repair: {lognormal: {mean: 10 h, sigma: 0.5}}
    repair_cost: 2000
  pump:
    repair: {lognormal: {mean: 12 h, sigma: 0.5}}
    modes:
      seal: {failure: {weibull: {shape: 3, scale: 2 yr}}, repair_cost: 12000}
      impeller: {failure: {weibull: {shape: 2.5, scale: 8 yr}}, repair_cost: 20000}
  fan:
    states: [sound: 1, noisy: 1, seized: 0]
    transitions:
      - {from: sound, to: noisy, rate: 0.5 /yr}
      - {from: noisy, to: seized, time: {weibull: {shape: 3, scale: 60 d}}} # The P-F interval
      - {from: seized, to: sound, time: {lognormal: {mean: 20 h, sigma: 0.4}}}
    repair_cost: 15000

system: {series: [dryer, pump, fan]}

crews:
  fitters: {size: 2, serves: all, hours: mon-fri 06:00-18:00}

maintenance:
  reseal:
    of: pump
    modes: seal
    every: 1 yr
    clock: age
    duration: 6 h
    crew: fitters
    cost: 1000
    opportunity: {during: dryer, after: 0.8}
  overhaul:
    of: pump
    every: 3 yr
    duration: 10 h
    crew: fitters
    cost: 5000
    setup_cost: 1000
  vibration_round:
    of: fan
    every: 90 d
    when: noisy
    detection: 0.8
    duration: 4 h
    crew: fitters
    inspection_cost: 150
    cost: 2500

costs: {downtime: 400 /h}

scenarios:
  no_opportunities: {maintenance.reseal.opportunity: null}
  whole_pump: {maintenance.reseal: null}
  no_inspections: {maintenance.vibration_round: null}
  round_the_clock: {crews.fitters.hours: null}
