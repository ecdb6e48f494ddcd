jaxrel: 1
name: A machine whose modes stand still for each other, in the long run
components:
  machines:
    count: 12
    modes:
      seal: {failure: 100 h, repair: 0.2 h}
      shaft: {failure: {weibull: {shape: 2, scale: 300 h}}, repair: 0.5 h}
system: {series: [machines]}
