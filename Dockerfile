# CPU:  docker build -t ceopt-jax . && docker run --rm ceopt-jax
# CUDA: docker build --build-arg EXTRAS=cuda -t ceopt-jax . && docker run --rm --gpus all ceopt-jax
# JAX's CUDA wheels bring their own libraries, so both images share one base.
FROM python:3.13-slim

ARG EXTRAS=""

WORKDIR /opt/ceopt-jax
COPY pyproject.toml README.md LICENSE ./
COPY ceopt_jax ceopt_jax
RUN pip install --no-cache-dir ".[plot${EXTRAS:+,$EXTRAS}]"

RUN useradd --create-home ceopt
USER ceopt
WORKDIR /home/ceopt

ENTRYPOINT ["python", "-m", "ceopt_jax"]
CMD ["truss"]
