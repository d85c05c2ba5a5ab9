# A filter would take a batch of packets for one, and drop or count it whole.
x-one-by-one: &one-by-one
  environment:
    ONCEQ_LINK__SEGMENTATION_OFFLOAD: "false"

services:
  hub: *one-by-one
  edge-1: *one-by-one
  edge-2: *one-by-one
