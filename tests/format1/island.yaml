# A flow network, an output and a store. keys.json belongs to it, so do not edit it.
jaxrel: 1
name: Island
mission: 60 d
demand: {values: [3, 5, 6, 4], unit: MW, step: 6 h}
components:
  diesel: {capacity: 5 MW, failure: 400 h, repair: 20 h}
  turbine: {capacity: 3 MW, failure: 500 h, repair: 50 h, output: {values: [0.1, 0.9, 0.5], step: 8 h}}
system: {flow: {from: sea, to: town, links: [[sea, town, diesel], [sea, town, turbine]]}}
storage:
  battery: {size: 8 MWh, rate: 2 MW, efficiency: 0.85, holding_cost: 100}
costs: {energy: 90 /MWh}
