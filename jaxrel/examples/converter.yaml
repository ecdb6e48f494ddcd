jaxrel: 1
name: Converter whose modules share a load and a fan
mission: 20 yr                      # assumed

# Every number is ASSUMED: none is published or fitted to data.
environment:
  temperature: 40 C                 # assumed: the air in the room
  load: 0.675                       # assumed: of each module while all four work. Three carry 0.9 each

components:
  modules:
    count: 4                        # assumed
    failure: 0.15 /yr               # assumed: at the reference temperature
    repair: 7 d                     # assumed
    repair_cost: 8000               # assumed
    stress:
      arrhenius: {activation_energy: 0.6 eV, reference: 60 C}  # assumed
    heating:
      - {by: 45 K, load_exponent: 2}                       # assumed: the heat sink's rise at rated load
      - {by: 45 K, load_exponent: 2, while: {down: fans}}  # assumed: with no fan, the rise doubles
  fans:
    count: 1                        # assumed
    failure: 0.5 /yr                # assumed
    repair: 14 d                    # assumed
    repair_cost: 600                # assumed

crews:
  fitter: {size: 1, serves: [modules]}  # assumed

costs: {downtime: 2000 /h}          # assumed

system:
  k_of_n: {k: 3, of: [modules]}     # assumed
  shares_load: true
  suspend: true
