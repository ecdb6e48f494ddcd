# Format 1, with every top-level key. Later versions must read it in the same way, so do not edit it.
jaxrel: 1
name: Plant
mission: 20 yr
start: new
demand: 60 %
environment: {temperature: 35 C, humidity: 60 %}
parameters: {stuck: 0.001}
tables: [equipment.csv]
types:
  pump:
    capacity: 10 MW
    failure: {weibull: {shape: 2.5, scale: 4 yr}}
    repair: {lognormal: {mean: 3 d, sigma: 0.5}}
    repair_delay: 4 h
    repair_restores: 0.8
    repair_cost: 4000
    age: 1 yr
    stress: [{doubling: {every: 15 K, reference: 25 C}}, {table: [[20 C, 1], [60 C, 2]]}]
  bay:
    components:
      breaker: {failure: 1000 FIT, repair: {fixed: 8 h}}
      cable: {failure: {gamma: {shape: 2, scale: 30 yr}}, repair: {uniform: {low: 1 d, high: 3 d}}}
    system: {series: [breaker, cable]}
components:
  pumps: {type: pump, count: 3}
  bays: {type: bay, count: 2}
  diesels: {count: 2, failure: 2 /yr, repair: 1 d, start_failure: 2 %}
  relay: {failure: {exponential: {mean: 30 yr}}, repair: {triangular: {low: 1 h, mode: 2 h, high: 6 h}}, hidden: true}
  seal: {failure: {gompertz: {shape: 0.1, rate: 0.2 /yr}}, repair: {normal: {mean: 5 h, sd: 1 h}}}
  switch: {probability: stuck}
  windings:
    states: [up: 1, derated: 0.65, down: 0]
    transitions:
      - {from: up, to: derated, rate: 0.002 /yr}
      - {from: derated, to: down, rate: 0.045 /yr}
      - {from: down, to: up, rate: 100 d}
    on_outage: {derated: down}
    stress: {arrhenius: {activation_energy: 0.7 eV, reference: 27 C, rise: 10 K}}
blocks:
  backup: {standby: {of: [diesels], k: 1, dormant: 0.1}}
  grid: {network: {from: in, to: out, links: [[in, bus, Feeder], [bus, out, switch], [in, out, backup]]}}
  drive: {series: [windings, seal], suspend: true, requires: relay}
system: {series: [grid, {parallel: [bays]}, {k_of_n: {k: 2, of: [Fan]}}, drive, {sum: [pumps]}]}
common_cause:
  fuel: {of: [diesels], beta: 0.05}
crews:
  fitters: {size: 1, serves: [pump, diesels], order: priority}
spares:
  rotors: {serves: [pump], stock: 1, lead_time: 6 wk, holding_cost: 300}
maintenance:
  overhaul: {of: [pumps], every: 2 yr, offset: 1 yr, stagger: true, duration: 2 d, restores: 0.9, cost: 1500}
  renewal: {of: [seal], every: 5 yr, clock: age}
  test: {of: [relay], every: 90 d, inspection_cost: 50}
  inspection: {of: [windings], every: 1 yr, when: [derated]}
costs: {downtime: 500 /h, energy: 90 /MWh, discount: 4 %/yr}
uncertainty:
  components.diesels.failure: {lognormal: {median: 2 /yr, error_factor: 3}}
scenarios:
  fourth_pump: {components.pumps.count: 4}
  no_overhaul: {maintenance.overhaul: null}
