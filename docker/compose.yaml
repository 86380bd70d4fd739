# Each service works in the folder from which you run it, which it sees as /work.
#   docker compose -f docker/compose.yaml run --rm --user "$(id -u):$(id -g)" demo elasticity
#   docker compose -f docker/compose.yaml run --rm --user "$(id -u):$(id -g)" python mine.py
# Put RANKS=4 in front to run on four ranks.
name: fetiocp

x-common: &common
  build:
    context: ..
    dockerfile: docker/Dockerfile
  platform: linux/amd64
  init: true # passes Ctrl-C on to the ranks
  shm_size: 1gb # the ranks talk through shared memory
  environment:
    RANKS: ${RANKS:-1}
  volumes:
    - ${PWD:?Set PWD to the folder to work in}:/work
    - cache:/cache

services:
  demo:
    <<: *common
    entrypoint: [entrypoint, fetiocp, demo, --output, output]
    command: [elasticity]
  python:
    <<: *common
    entrypoint: [entrypoint, python]
  fetiocp:
    <<: *common
    entrypoint: [entrypoint, fetiocp]

volumes:
  cache:
