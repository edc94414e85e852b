FROM python:3.13-slim-bookworm

# hypre is the one peer that pip cannot install.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libhypre-dev \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /source/
COPY kernels /source/kernels
COPY bench /source/bench
COPY studies /source/studies
RUN pip install --no-cache-dir "/source[pyamg,s3,notebooks]" && rm -rf /source

RUN useradd --create-home --uid 1000 bench
USER bench
WORKDIR /home/bench
COPY --chown=bench notebooks notebooks
# A new volume takes its owner from the folder that it covers.
RUN mkdir results .cache

CMD ["python", "-m", "bench", "--help"]
