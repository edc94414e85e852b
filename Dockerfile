# PyAMG has no wheel for ARM, so packages are installed in a stage that has a C++ compiler.
FROM python:3.13-slim-bookworm AS build
RUN apt-get update && apt-get install --yes --no-install-recommends g++
COPY pyproject.toml README.md /source/
COPY kernels /source/kernels
COPY bench /source/bench
COPY studies /source/studies
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/source[dashboard,pyamg,s3,notebooks]"

FROM python:3.13-slim-bookworm
# hypre is the one peer that pip cannot install.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libhypre-dev \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH

RUN useradd --create-home --uid 1000 bench
USER bench
WORKDIR /home/bench
COPY --chown=bench notebooks notebooks
# A new volume takes its owner, and its first files, from the folder that it covers.
RUN mkdir results .cache

CMD ["python", "-m", "bench", "--help"]
