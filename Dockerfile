# Any Debian image with Python 3.11 or later will do. `make image` finds or builds one.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
COPY . /source
# With wheels at hand, as `make image` leaves them, the build needs no network and no compiler.
RUN set -e; cd /source; \
    if [ -d wheels ]; then \
        PYTHONPATH=$(ls wheels/pip-*.whl) python3 -m pip \
            install --no-index --find-links wheels --target /opt/occnet occnet; \
    else \
        apt-get update; apt-get install --yes --no-install-recommends gcc libc6-dev; \
        python3 -m pip install --no-cache-dir --target /opt/occnet .; \
    fi; \
    rm -rf /opt/occnet/numpy/*/tests /opt/occnet/trio/_tests /opt/occnet/trio/_core/_tests

FROM ${BASE}
COPY --from=build /opt/occnet /opt/occnet
COPY tools/container/line-node /usr/local/bin/line-node
# Volumes take these modes, so the line runs under any user id.
RUN mkdir -m 1777 /line /keys /relay-key /state /out && chmod 755 /usr/local/bin/line-node
ENV PYTHONPATH=/opt/occnet PATH=/opt/occnet/bin:$PATH XDG_STATE_HOME=/state
USER 10001:10001
ENTRYPOINT ["occnet"]
CMD ["--help"]
