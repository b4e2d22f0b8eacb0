# From the project's root:
#
#     docker build -f docker/Dockerfile -t dd_ocp .
#     docker run --rm --shm-size=1g -u "$(id -u):$(id -g)" -v "$PWD:/data" dd_ocp
#
# Any base will do that has glibc, bash and micromamba.
ARG BASE=mambaorg/micromamba:2.3.2
FROM ${BASE}

USER root
COPY run environment.yml pyproject.toml README.md /opt/dd_ocp/
COPY docker/enter.sh docker/install.sh /opt/dd_ocp/docker/
COPY dd_ocp /opt/dd_ocp/dd_ocp
COPY demos /opt/demos
RUN ["bash", "/opt/dd_ocp/docker/install.sh"]

USER 1000:1000
WORKDIR /data
ENTRYPOINT ["/opt/dd_ocp/docker/enter.sh"]
CMD ["mpirun", "-n", "2", "python", "/opt/demos/demo.py"]
