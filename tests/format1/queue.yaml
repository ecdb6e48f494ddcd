jaxrel: 1
name: A queue near saturation, whose long run needs a long warm-up
components:
  units: {count: 12, failure: 100 h, repair: 70 h}
crews:
  shop: {size: 1, serves: all}
system: {standby: {of: [units]}}
