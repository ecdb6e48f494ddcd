jaxrel: 1
name: 28 MW combined-cycle plant that wears, with maintenance and costs
mission: 40 yr
demand: any

# The layout and the repair times are those of the example 'combined-cycle'.
# Every Weibull life, cost, duration, lead time and interval here is ASSUMED: none is published or fitted to data.
types:
  breaker: {failure: {weibull: {shape: 2.5, scale: 40 yr}}, repair: 8 h, repair_cost: 60000}
  transformer: {failure: {weibull: {shape: 3, scale: 45 yr}}, repair: 1200 h, repair_cost: 900000}
  bus: {failure: 0.00073 /yr, repair: 24 h, repair_cost: 50000}
  bay:
    components: {incoming: breaker, unit: transformer, outgoing: breaker}
    system: {series: [incoming, unit, outgoing]}
  stage:
    components:
      bays: {type: bay, count: 2}
      buses: {type: bus, count: 2}
    system: {series: [{parallel: [bays]}, {parallel: [buses]}]}

components:
  grid_bus: bus
  main_supply: stage
  gas_supply: stage
  tower_supply: stage
  gas_turbine: {failure: {weibull: {shape: 3, scale: 9 yr}}, repair: 135 h, repair_cost: 2500000, capacity: 14 MW}
  steam_turbine: {failure: {weibull: {shape: 2.5, scale: 4 yr}}, repair: 234 h, repair_cost: 800000, capacity: 14 MW}
  cooling_tower: {failure: 0.0157 /yr, repair: 24 h, repair_cost: 100000}

blocks:
  substation: {series: [grid_bus, main_supply]}
  gas: {series: [gas_supply, gas_turbine]}
  steam: {series: [tower_supply, cooling_tower, steam_turbine], requires: gas}

system: {series: [substation, {sum: [gas, steam]}]}

# A visit leaves a part as new. Staggering keeps the two bays of a stage from being out together.
maintenance:
  breakers: {of: breaker, every: 5 yr, stagger: true, duration: 8 h, cost: 5000}
  transformers: {of: transformer, every: 5 yr, stagger: true, duration: 120 h, cost: 60000}
  gas: {of: gas_turbine, every: 5 yr, duration: 72 h, cost: 250000}
  steam: {of: steam_turbine, every: 5 yr, duration: 72 h, cost: 100000}

spares:
  transformers: {serves: transformer, stock: 1, lead_time: 1.5 yr, holding_cost: 5000}

# Both fall due while the demand is missed, which here is while there is no output at all.
costs:
  energy: 90 /MWh
  downtime: 5000 /h

scenarios:
  spares_always_at_hand:
    spares: null
