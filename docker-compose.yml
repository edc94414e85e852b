# A cluster on one host. See docs/cluster.md.
#   docker-compose up --build --detach --scale worker=4
#   docker-compose run --rm submit studies/omega_scan.py
# Whoever reaches the scheduler can run code on it, so ports are published on loopback only.

x-common: &common
  image: relaxbench
  init: true
  environment:
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED: "False"

x-health: &health
  interval: 10s
  timeout: 5s
  retries: 6

services:
  scheduler:
    <<: *common
    build: .
    command: dask scheduler --host 0.0.0.0 --port 8786 --dashboard-address 0.0.0.0:8787
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]
    restart: unless-stopped
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/health')"]

  worker:
    <<: *common
    # Docker restarts a dead worker. Dask's nanny would also set a malloc threshold that falsifies timings.
    command: >-
      dask worker tcp://scheduler:8786 --nthreads 1 --no-nanny --memory-limit 0
      --dashboard-address 127.0.0.1:8790
    volumes: ["kernels:/home/bench/.cache"]
    depends_on: {scheduler: {condition: service_healthy}}
    restart: unless-stopped
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8790/health')"]

  submit:
    <<: *common
    profiles: [submit]
    entrypoint: python -m bench submit --scheduler tcp://scheduler:8786
    command: [omega_scan]
    volumes: ["results:/home/bench/results", "kernels:/home/bench/.cache", "./studies:/home/bench/studies:ro"]
    depends_on: {scheduler: {condition: service_healthy}}

  jupyter:
    <<: *common
    # `docker-compose logs jupyter` shows the address, with its token.
    command: jupyter lab --no-browser --ip 0.0.0.0 --port 8888
    ports: ["127.0.0.1:8888:8888"]
    # Whatever is saved in JupyterLab, in notebooks/ or beside it, outlasts `down`.
    volumes: ["home:/home/bench", "results:/home/bench/results", "kernels:/home/bench/.cache"]
    depends_on: [scheduler]
    restart: unless-stopped
    healthcheck:
      <<: *health
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8888/api')"]

volumes:
  home:
  results:
  kernels:
