# Two other examples as assemblies; their files mark their numbers.
# Neither study joins the two, so how they join is assumed.
jaxrel: 1
name: Combined-cycle plant with an FC-MCR
mission: 40 yr    # published for the plant
demand: any

components:
  plant: {file: combined-cycle.yaml}
  compensator:
    file: fc-mcr.yaml
    environment: {temperature: 40 C}    # assumed

# The plant's output is limited to the share of its rating that the compensator delivers.
system: {series: [plant, compensator]}

scenarios:
  hot:
    components.compensator.environment.temperature: 75 C    # assumed
  needs_reactor:
    system: {series: [plant, compensator/reactor]}
