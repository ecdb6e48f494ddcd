# The compensator that Haghshenas and Hooshmand (2024) compare their FC-MCR with. They print none of its rates, only
# P(up): 0.9688 at 27 C and 0.3017 at 150 C. Two rates are calibrated to those figures, so meeting them proves nothing.
# Each assumed number is that of the like part in the fc-mcr example.
jaxrel: 1
name: FC-TCR static var compensator with its transformer
mission: 40 yr              # assumed
demand: full
environment:
  temperature: 27 C         # assumed

types:
  insulation:
    stress: {table: [[95.142857 C, 1], [150 C, 8.68]]}    # assumed

components:
  capacitor_bank:
    failure: 0.011736 /yr    # assumed
    repair: 100 /yr         # assumed
    stress: {arrhenius: {activation_energy: 0.15 eV, reference: 27 C}}    # assumed
  control:
    failure: 0.30808 /yr    # assumed
    repair: 154.75 /yr      # assumed
    stress: {arrhenius: {activation_energy: 0.1 eV, reference: 27 C}}    # assumed
  valve:
    failure: 2.1066 /yr     # calibrated
    repair: 100 /yr         # assumed
    stress: {arrhenius: {activation_energy: 0.16588 eV, reference: 27 C, rise: 18.6 K}}    # assumed
  valve_cooling:
    failure: 0.36051 /yr    # calibrated
    repair: 100 /yr         # assumed
    stress: {arrhenius: {activation_energy: 0.46807 eV, reference: 27 C}}    # assumed
  windings:
    states: [up: 1, derated: 0.65, down: 0]    # assumed
    transitions:
      - {from: up, to: down, rate: 0.0045 /yr}    # assumed
      - {from: up, to: derated, rate: 0.0002 /yr}    # assumed
      - {from: derated, to: down, rate: 0.045 /yr}    # assumed
      - {from: down, to: up, rate: 100 d}    # assumed
    on_outage: {derated: down}
    stress: {doubling: {every: 13.2028 K, reference: 27 C}}    # assumed
  core: {failure: 0.0005 /yr, repair: 20 d}    # assumed
  oil_and_tank: {type: insulation, failure: 0.003 /yr, repair: 22.76 /yr}    # assumed
  bushings: {type: insulation, failure: 0.003 /yr, repair: 2 d}    # assumed
  winding_cooling: {failure: 0.001 /yr, repair: 3 d}    # assumed

blocks:
  reactor: {series: [control, valve, valve_cooling], suspend: true}
  unit: {sum: [capacitor_bank, reactor]}    # derated with one branch out, and down with both
  transformer: {series: [windings, core, oil_and_tank, bushings, winding_cooling], suspend: true}

system: {series: [unit, transformer]}
