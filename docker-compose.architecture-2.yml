# Architecture II: users' devices learn, and no learner runs. The load service then drives UE agents.
#   docker compose -f docker-compose.yml -f docker-compose.architecture-2.yml up --detach

x-devices: &devices
  environment:
    FOGCACHE_ARCHITECTURE: "2"

services:
  predictor: *devices
  fap-1: *devices
  fap-2: *devices
  fap-3: *devices
  learner:
    profiles: [architecture-1]
